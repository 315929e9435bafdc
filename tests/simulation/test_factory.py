"""The indoor factory against the distributions of 3GPP TR 38.901. Runs are independent, so they give the bounds."""

import math

import pytest
import torch
from scipy import stats

import torch6d as t6
from tests.simulation.cases import shortened, summary
from tests.support import ROOT, close, same_numbers, same_pose, tensor
from torch6d.io import FileError
from torch6d.radio import SPEED_OF_LIGHT
from torch6d.simulation import Impairments, IndoorFactory, Scenario, load_scenario, run_study, simulate
from torch6d.simulation._factory import draw_first_paths, random_fields, stated_blockage
from torch6d.simulation._random import Streams
from torch6d.simulation._vehicle import draw_routes

CONFIG = ROOT / "configs/indoor-factory.yaml"
# Each with the distance (m) over which the chance of a direct path falls by e.
FACTORIES = [
    (IndoorFactory("InF-SH"), 582.6),
    (IndoorFactory("InF-DH"), 3.153),
    (IndoorFactory("InF-DH", clutter_density=0.4, clutter_height_m=2), 50.9),
]


def has_mean(by_run, expected):
    """Within four standard errors, which must be small enough to mean something."""
    error = by_run.std() / len(by_run) ** 0.5
    assert error < 0.1 * max(abs(expected), 0.3) and abs(by_run.mean() - expected) < 4 * error


def links_in(factory, runs=400):
    streams, anchors = Streams(1, range(runs)), factory.anchor_poses()
    poses = draw_routes(factory, torch.full([8], 2.0, dtype=torch.float64), streams)
    straight = t6.radio.channel_parameters(t6.lie.to_pypose(poses), anchors)
    across = (poses[..., None, :2] - anchors.translation()[:, :2]).norm(dim=-1)
    return *draw_first_paths(factory, 3.5e9, poses, anchors.tensor(), streams), straight, across


@pytest.mark.parametrize(("factory", "scale"), FACTORIES)
def test_the_share_of_direct_links(factory, scale):
    parameters, _, direct, straight, across = links_in(factory)
    close(parameters[direct], straight[direct])
    for among in (across < across.median(), across >= across.median()):
        surplus = ((direct.double() - (-across / scale).exp()) * among).mean((1, 2))
        assert abs(surplus.mean()) < 4 * surplus.std() / len(surplus) ** 0.5 + 1e-5
        assert surplus.std() / len(surplus) ** 0.5 < 0.005


def test_blocked_links_are_late_weak_and_from_elsewhere():
    parameters, gain, direct, straight, _ = links_in(IndoorFactory("InF-SH"), 1500)
    first = (slice(None), 0)  # the links of one step are independent
    blocked, distance = ~direct[first], straight[first][..., 0]
    delay = (parameters[first][..., 0] - distance)[blocked] / SPEED_OF_LIGHT
    assert len(delay) > 3000 and stats.kstest(delay.log10(), "norm", (-7.5, 0.4)).pvalue > 1e-3

    loss, carrier = -20 * gain[first].log10(), math.log10(3.5)
    shadowing = (loss - 31.84 - 21.5 * distance.log10() - 19 * carrier)[~blocked] / 4.3
    deeper = (loss - 32.4 - 23 * distance.log10() - 20 * carrier)[blocked] / 5.9
    assert min(stats.kstest(values, "norm").pvalue for values in (shadowing, deeper)) > 1e-3

    # The vehicle is level, so its frame keeps the world's differences of azimuth.
    seen, true = (
        t6.radio.angles_from_direction(each[first][blocked][:, 4:])[0] for each in (parameters, straight)
    )
    has_mean((seen - true).cos(), math.exp(-(math.radians(10**1.72) ** 2) / 2))


def test_fields_are_correlated_over_distance_and_belong_to_a_place():
    places = tensor([[3, 4], [3, 6], [7, 7], [-9, 13], [3, 4]])
    values = random_fields(places, 5.0, 2, Streams(0, range(4000)), "test")
    for other, distance in enumerate([0, 2, 5, 15]):
        has_mean(values[:, 0, 0] * values[:, other, 0], math.exp(-distance / 5))
    has_mean(values[:, 0, 0] * values[:, 0, 1], 0)
    close(values[:, 4], values[:, 0])


def test_a_link_keeps_its_state_over_half_the_clutter_s_size():
    factory, runs = IndoorFactory("InF-SH"), 3000
    anchor = tensor([[0, 0, 8, 0, 0, 0, 1]])
    radius = 582.6 * math.log(2)  # where half of the links are direct
    poses = tensor([[radius, y, 1.5, 0, 0, 0, 1] for y in (-2.5, 2.5)])
    direct = draw_first_paths(factory, 3.5e9, poses, anchor, Streams(2, range(runs)))[2][..., 0]
    # Two normal values of correlation ρ have the same sign with the chance 1/2 + asin(ρ)/π.
    has_mean((direct[:, 0] == direct[:, 1]).double(), 0.5 + math.asin(math.exp(-1)) / math.pi)


@pytest.mark.parametrize(
    ("hall", "speed", "dt"), [((300, 150), 1.5, 0.5), ((12, 30), 1, 0.1), ((60, 60), 5, 2)]
)
def test_routes_stay_in_the_hall_and_keep_their_speed(hall, speed, dt):
    factory = IndoorFactory(hall_m=hall, speed_m_s=speed)
    routes = draw_routes(factory, torch.full([600], dt, dtype=torch.float64), Streams(0, range(50)))
    assert ((routes[..., :2] > 0) & (routes[..., :2] < tensor(hall))).all()
    close(routes[..., :3].diff(dim=1).norm(dim=-1), speed * dt)
    close(routes[..., 2], 1.5)
    assert routes[:, 0, :2].std(0).min() > 0.5


def test_the_file_is_the_preset_and_a_setting_gives_the_dense_hall(tmp_path):
    found, preset = load_scenario(CONFIG), Scenario.indoor_factory()
    same_pose(found.route.pose, preset.route.pose)
    ours, theirs = (simulate(shortened(each), 2, source="channel").measurements for each in (found, preset))
    close(ours.information, theirs.information)
    places = found.scene.anchor_poses.translation()
    close(places, [[x, y, 8] for x in range(25, 300, 50) for y in (25, 75, 125)])
    (tmp_path / "dense.yaml").write_text(CONFIG.read_text().replace("kind: InF-SH", "kind: InF-DH"))
    places = load_scenario(tmp_path / "dense.yaml").scene.anchor_poses.translation()
    close(places, [[x, y, 8] for x in range(10, 120, 20) for y in (10, 30, 50)])


def test_the_measurements_do_not_tell_which_links_are_blocked():
    scenario = Scenario.indoor_factory(power_dbm=20)
    runs = simulate(scenario, 4, source="channel")
    late = (
        runs.measurements.parameters[..., 0, 0]
        - t6.radio.channel_parameters(runs.truth, scenario.scene.anchor_poses)[..., 0]
    )
    assert runs.measurements.valid.all() and 0.05 < (~runs.direct).double().mean() < 0.4
    assert ((late > 0.1) == ~runs.direct).double().mean() > 0.999
    assert runs[1:].to(torch.float32).direct.equal(runs.direct[1:])
    close(simulate(scenario, [2], source="channel").measurements.parameters, runs.measurements.parameters[2])


def test_a_given_route_replaces_the_vehicle():
    route = Scenario.paper().route
    runs = simulate(load_scenario(CONFIG, route=route), 2, source="channel")
    same_pose(runs.truth, route.pose[1:])


def test_kernels_and_chunks_change_nothing():
    faults = Impairments(blockage=0.1, outliers=0.1)
    scenario = shortened(Scenario.indoor_factory(), 4, serving_anchors=4, impairments=faults)
    found = run_study(scenario, 3, source="channel", chunk_runs=2)
    same_numbers(summary(found), summary(run_study(scenario, 3, source="channel", backend="reference")), 1e-5)


@pytest.mark.parametrize(("factory", "scale"), FACTORIES)
def test_the_trackers_take_the_hall_s_stated_blockage(factory, scale):
    scenario = shortened(Scenario.indoor_factory(factory), 10)
    loss = t6.Blockage(0, SPEED_OF_LIGHT * 10**-7.5, rate_per_m=1 / scale)
    update = t6.ChannelUpdate(scenario.scene.anchor_poses, loss=loss, max_iterations=10)
    own = {"own": t6.Tracker(t6.Odometry(scenario.process_std), update)}
    found = run_study(scenario, 4, source="channel", trackers=own).estimators
    close(found["fusion"].over_time(), found["own"].over_time(), 1e-4)  # the scale has four digits


def test_the_stated_blockage_goes_by_the_real_heights():
    """Nothing blocks a drone above the clutter, whatever height the factory's own vehicle has."""
    factory, poses = IndoorFactory("InF-DH"), tensor([[0, 0, z, 0, 0, 0, 1] for z in (1, 2, 7, 8)])
    assert stated_blockage(factory, poses[2:3], poses[3:]).rate_per_m == 0
    close(stated_blockage(factory, poses[:1], poses[1:2]).rate_per_m, -math.log(0.4) / 2)


def test_tracking_beats_snapshots(command):
    found = command("run", CONFIG, "--runs", 20)["estimators"]
    for estimator in found.values():
        levels = [estimator[f"horizontal_p{percent}_m"] for percent in (50, 67, 80, 90)]
        assert levels == sorted(levels)
    assert found["fusion"]["horizontal_p90_m"] < 0.9 * found["snapshot"]["horizontal_p90_m"]
    assert 0.9 < found["fusion"]["nees"] < 1.15


def test_snapshots_do_not_gain_by_failing():
    """In dense clutter none is consistent, and their percentiles still stand beside the trackers'."""
    found = run_study(shortened(Scenario.indoor_factory("InF-DH"), 20), 10, source="channel").estimators
    assert found["snapshot"].coverage < 0.05
    assert found["snapshot"].horizontal_percentile_m(90) > 3 * found["fusion"].horizontal_percentile_m(90)


@pytest.mark.parametrize("source", ["pose", "iq"])
def test_other_sources_are_refused(source):
    with pytest.raises(ValueError, match="use the source channel"):
        run_study(Scenario.indoor_factory(), 1, source=source)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: InF-XX", "line 2: factory.kind"),
        ("clutter_density: 1", "line 2: factory.clutter_density"),
        ("hall_m: [5, 100]", "hall_m must be over 11 m"),
        ("anchor_spacing_m: 0.1", "above the limit of 4,096"),
        ("vehicle: {speed: 2}", "did you mean 'speed_m_s'"),
    ],
)
def test_faults_in_the_file_are_named(text, message, tmp_path):
    (tmp_path / "hall.yaml").write_text(f"factory:\n  {text}\n")
    with pytest.raises(FileError, match=message):
        load_scenario(tmp_path / "hall.yaml")
