import pytest
import torch

import torch6d as t6
from tests.support import ROOT, close, tensor
from torch6d.io import FileError
from torch6d.simulation import Impairments, load_scenario
from torch6d.simulation._bound_study import bound_map, place_scatterers
from torch6d.simulation._iq_source import draw_samples
from torch6d.simulation._random import Streams

EXAMPLE = ROOT / "configs/one-anchor.yaml"


@pytest.fixture(autouse=True)
def coarse_maps(monkeypatch):
    monkeypatch.setattr("torch6d.simulation._bound_study._MAP_SIDE", 7)


def test_one_scatterer_makes_one_anchor_observable(command, tmp_path):
    bounds = command("bound", EXAMPLE, "--trials", 0)["bounds"]
    assert bounds["snapshot"]["peb_m"][-1] is None
    assert bounds["with_scatterers"]["peb_m"][-1] == pytest.approx(1.6, rel=0.1)
    assert bounds["with_scatterers"]["scatterers_m"] == [[0, -8, 2]]
    assert {"maps.png", "maps_with_scatterers.png"} < {path.name for path in (tmp_path / "out").iterdir()}


def test_each_cell_of_the_map_is_the_bound_there():
    # With many beams, their draw hardly matters.
    scenario = load_scenario(EXAMPLE)
    scenario = scenario.replace(scene=scenario.scene.replace(transmissions=400))
    points = place_scatterers(scenario, Streams(0, [0]))
    grid = bound_map(scenario, Streams(0, [0]), points)
    pose = scenario.route.pose[0].clone()
    pose[0], pose[1] = grid.x[1], grid.y[4]
    bound = t6.ICRB(scenario.scene, clock_bias=True)(pose, t6.Beams.random(scenario.scene), scatterers=points)
    close(torch.stack([grid.peb[4, 1] / bound.peb, grid.rmeb[4, 1] / bound.rmeb]), 1, 0.1)


def test_a_count_of_scatterers_is_placed_by_the_seed():
    scenario = load_scenario(EXAMPLE).replace(impairments=Impairments(scatterers=3))
    first, again, other = (place_scatterers(scenario, Streams(seed, [0])) for seed in (1, 1, 2))
    assert first.shape == (3, 3) and torch.equal(first, again) and not torch.equal(first, other)
    assert place_scatterers(scenario.replace(impairments=Impairments(scatterers=[])), Streams(0, [0])) is None


def test_simulated_samples_bounce_at_the_listed_positions():
    scenario, streams = load_scenario(EXAMPLE).at_power(60), Streams(0, [0])
    scene, pose = scenario.scene, scenario.route.pose.tensor()[0]
    beams, heard = streams.beams(scene, 1)[:, 0], torch.ones(1, 1, dtype=torch.bool)
    samples, _ = draw_samples(scenario, scene, pose, beams, streams, tensor([0]), heard)
    ranges = t6.ChannelEstimator(scene, max_paths=2)(samples).parameters[0, 0, :, 0]
    close(ranges, [125**0.5, 93**0.5 + 38**0.5], 2e-3)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("[[1, 2]]", "at least 3 items"),
        ("[1, 2, 3]", "valid list"),
        ("17", "16"),
        ("[[1, 2, .nan]]", "finite"),
    ],
)
def test_bad_scatterers_are_named(tmp_path, value, message):
    (tmp_path / "bad.yaml").write_text(f"impairments:\n  scatterers: {value}")
    with pytest.raises(FileError, match=f"line 2: impairments.scatterers.*{message}"):
        load_scenario(tmp_path / "bad.yaml")
    with pytest.raises(ValueError, match="scatterers must be a count, or positions"):
        Impairments(scatterers=[1, 2, 3])
