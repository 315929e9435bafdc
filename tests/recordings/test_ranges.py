"""Ranges as radios give them: blocked, offset, in bursts, and with standard deviations of their own."""

import re

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from examples.deployments import Route, waves
from examples.scenes import Scene, _angles
from tests.support import ROOT, close, shared, tensor
from torch6d._stamps import round_numbers, usual_step
from torch6d.recordings import track_file
from torch6d.recordings._result import residuals_in
from torch6d.recordings._solve._density import HeldOut, fit_density, symmetric_likelihood
from torch6d.report._densities import expected_density

NOISE, EPOCHS = 0.1, 240


def hall(count=6, heights=3.0, height=1.0, moves=True, climbs=None):
    """Exact ranges ``[epoch × anchor]`` at 4 Hz."""
    random = np.random.default_rng(0)
    turn = 2 * np.pi * np.arange(count) / count + random.uniform(0, 0.4, count)
    anchors = np.column_stack([10 * np.cos(turn), 8 * np.sin(turn), heights + 0 * turn, np.nan * turn])
    bends = waves(random, [8, 7, 0], 0.3)

    def position(time):
        return bends(time * moves) + np.outer(climbs(time) if climbs else height + 0 * time, [0, 0, 1])

    epoch, heard = np.divmod(np.arange(EPOCHS * count), count)
    values = np.full((len(epoch), 5), np.nan)
    values[:, 0] = np.linalg.norm(position(epoch / 4) - anchors[heard, :3], axis=1)
    route = Route(position, lambda time: Rotation.identity(len(time)))
    return Scene("ranges", 20, route, epoch / 4, heard, values, anchors)


def noise(scene, kept=0.0, seed=1):
    """Of unit variance, and correlated so much from one epoch to the next."""
    draws = np.random.default_rng(seed).normal(size=(EPOCHS, len(scene.anchors)))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], draws, axis=0).flatten()


def tracked(scene, folder, errors=None, stds=None, **options):
    exact = scene.values.copy()
    scene.values[:, 0] += NOISE * noise(scene) if errors is None else errors
    scene.write(folder)
    scene.values = exact
    if stds is not None:
        lines = (folder / "paths.csv").read_text().splitlines()
        rows = [f"{line},{std}" for line, std in zip(lines, ["range_std_m", *stds], strict=True)]
        (folder / "paths.csv").write_text("\n".join(rows) + "\n")
    return track_file(folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum", **options)


def error(found):
    return found.errors["filtered"]["horizontal_rmse_m"]


def nees(found):
    return found.errors["filtered"]["horizontal_nees"]


def findings(found):
    return {finding.code: finding for finding in found.verdict.findings}


def held_out(errors, distance):
    return HeldOut(
        tensor(errors), 0 * tensor(errors), torch.ones(len(errors)).double(), tensor(distance), len(errors)
    )


def test_the_density_fit_finds_the_law_that_made_the_errors():
    random = np.random.default_rng(0)
    distance = random.uniform(2, 40, 3000)
    is_blocked = random.random(3000) > np.exp(-0.03 * distance)
    excess = 0.5 * distance * np.abs(random.standard_t(3, 3000)) / stats.t.ppf(0.75, 3)
    ranges = held_out(random.normal(0, 0.7, 3000) + is_blocked * excess, distance)
    found = fit_density(ranges, fit_density(ranges, None).blocking)
    assert found.factor == pytest.approx(0.7, rel=0.08)
    assert found.blocking.hazard(20) == pytest.approx(0.6, rel=0.1)
    assert found.blocking.excess_at(20) == pytest.approx(10, rel=0.12)
    assert found.likelihood > symmetric_likelihood(ranges, True) + 500


@pytest.mark.parametrize(
    ("freedom", "offset", "scale"), [(1000, 0, 0), (2, 0, 0), (1000, 1.5, 0), (1000, 0, 0.08)]
)
def test_heavy_tails_an_offset_or_a_scale_do_not_speak_for_blockage(freedom, offset, scale):
    random = np.random.default_rng(0)
    distance = random.uniform(2, 40, 3000)
    ranges = held_out(random.standard_t(freedom, 3000) + offset + scale * distance, distance)
    assert fit_density(ranges, None, True).likelihood < symmetric_likelihood(ranges, True) + 20


@pytest.mark.long
def test_blocked_paths_are_found_and_drawn(tmp_path):
    scene = hall(8)
    is_blocked = noise(scene, 0.8, 2) > 0.25
    errors = NOISE * noise(scene) + is_blocked * 0.6 * np.exp(0.6 * noise(scene, 0.8, 3))
    found, symmetric = (tracked(scene, tmp_path, errors, blockage=wish) for wish in (None, False))
    told = tracked(scene, tmp_path, np.where(is_blocked, np.nan, errors))
    assert (
        error(found) < 1.6 * error(told) and error(found) < 0.6 * error(symmetric) and 0.4 < nees(found) < 2.5
    )
    assert found.verdict.status == "good" and "blocked-paths" in findings(found)
    assert found.model["blocked paths"] == "estimated (chosen)" and symmetric.model["blocked paths"] == "none"
    ranges, at = residuals_in(found.devices[""]).ranges, torch.linspace(-2, 60, 6201).double()
    density = expected_density(ranges, torch.arange(len(ranges.error)), at).sum(0) / 100
    close(density.sum(), 1, 0.01)
    # The scene's excess has another law than the model's, so only the whole density can be compared.
    for limit in (0.3, 1.0):
        assert density[at > limit].sum().item() == pytest.approx((errors > limit).mean(), abs=0.06)


def test_blockage_can_be_asked_for_where_there_are_ranges(tmp_path):
    plain, forced = (tracked(hall(), tmp_path, blockage=wish) for wish in (False, True))
    assert forced.model["blocked paths"] == "estimated" and error(forced) < 1.05 * error(plain)
    with pytest.raises(ValueError, match="--blockage needs ranges"):
        tracked(seen_by_one_anchor([1, 2]), tmp_path, blockage=True)


def test_gaussian_ranges_keep_the_plain_model(tmp_path):
    found = tracked(hall(), tmp_path)
    assert "blocked paths" not in found.model and found.model["link biases"].startswith("none")
    assert found.verdict.status == "good" and 0.5 < nees(found) < 1.5


@pytest.mark.parametrize(("factor", "floor"), [(1, 0), (4, 0), (0.3, 0), (1, 0.3)])
def test_stated_deviations_get_a_scale_and_a_floor(factor, floor, tmp_path):
    scene = hall()
    stated = 0.1 * np.exp(noise(scene, seed=2))
    true = np.hypot(factor * stated, floor)
    found, told = (tracked(scene, tmp_path, true * noise(scene), stds) for stds in (stated, true))
    assert found.noise["stated_range_scale"][0] == pytest.approx(factor, rel=0.15)
    assert found.noise["stated_range_floor"][0] == pytest.approx(floor, abs=0.03 * factor)
    assert error(found) < 1.05 * error(told) and 0.5 < nees(found) < 1.6 and found.verdict.status == "good"


def test_a_device_that_stands_still_does_not_grow_sure_of_a_biased_place(tmp_path):
    scene, found = hall(8, moves=False), []
    for seed in range(6):
        offsets = np.random.default_rng(seed).normal(0, 0.3, 8)
        found.append(nees(tracked(scene, tmp_path, NOISE * noise(scene) + offsets[scene.heard], height=1)))
    # Six draws of F(2, 6); the noise alone would give hundreds.
    assert 0.2 < np.mean(found) < 4


def test_offsets_that_three_anchors_cannot_show_are_in_the_covariance(tmp_path):
    scene = hall(3, moves=False)
    toward = scene.route.position(np.zeros(1)) - scene.anchors[:, :3]
    offsets = toward[:, 0] / np.linalg.norm(toward, axis=1) * NOISE  # as from a place 0.1 m aside
    found = tracked(scene, tmp_path, NOISE * noise(scene) + offsets[scene.heard], height=1)
    assert error(found) > 0.8 * NOISE and nees(found) < 3


def test_large_link_offsets_are_named(tmp_path):
    scene, offsets = hall(), np.array([1, 6, 2.5, 4, 3, 5])
    found = tracked(scene, tmp_path, NOISE * noise(scene) + offsets[scene.heard], height=1)
    named = re.findall(r"A\d ([+-][\d.]+) m", findings(found)["link-offsets"].message)
    close([float(each) for each in named], offsets, 0.05)
    assert found.verdict.status == "good" and error(found) < NOISE and nees(found) < 3


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_errors_that_last_make_no_clock_and_no_large_scale(seed, tmp_path):
    scene = hall(5)
    found = tracked(scene, tmp_path, NOISE * noise(scene) + 0.8 * noise(scene, 0.99, seed))
    assert (
        not found.model["clock"].startswith(("drifting", "new"))
        and found.model["height and tilt"][:5] == "level"
    )
    assert "range_scale" not in found.track.states or found.track.state("range_scale").abs().max() < 0.1
    assert nees(found) < 4


@pytest.mark.long
@pytest.mark.parametrize("jumps", [0, 5])
def test_a_clock_is_found_behind_large_link_offsets(jumps, tmp_path):
    scene, random = hall(8), np.random.default_rng(3)
    clock = 80 + 0.5 * scene.time + jumps * random.normal(size=EPOCHS).repeat(8)
    found = tracked(scene, tmp_path, 3 * NOISE * noise(scene) + clock + random.normal(0, 4, 8)[scene.heard])
    assert error(found) < 0.5 and nees(found) < 3 and "clock" in findings(found)


@pytest.mark.long
@pytest.mark.parametrize("has_clock", [False, True])
def test_a_burst_of_stamps_is_as_one(has_clock, tmp_path):
    scene = hall()
    errors = NOISE * noise(scene) + has_clock * np.random.default_rng(0).normal(50, 30, EPOCHS).repeat(6)
    plain = tracked(scene, tmp_path, errors, smooth=True)
    scene.time = scene.time + 1e-4 * scene.heard
    found = tracked(scene, tmp_path, errors, smooth=True)
    assert found.verdict.status == "good" and found.model == plain.model and len(found.time_ns) == 6 * EPOCHS
    close(found.track.position[5::6, :2], plain.track.position[:, :2], 0.02)


def test_the_usual_step_is_from_round_to_round():
    bursts = (torch.arange(50)[:, None] * 100_000_000 + torch.arange(24) * 1000).flatten()
    assert usual_step(bursts.diff(), 1e9) == pytest.approx(1e8, rel=1e-3)
    assert round_numbers(bursts).tolist() == torch.arange(50).repeat_interleave(24).tolist()
    fast = torch.cat([torch.arange(500) * 50_000, 10**12 + torch.arange(500) * 50_000])  # with one long gap
    assert usual_step(fast.diff(), 1e9) == 50_000 and round_numbers(fast)[-1] == 999


@pytest.mark.parametrize(("anchors", "height", "side"), [(3.0, 1.0, "lower"), (0.2, 2.2, "upper")])
def test_the_side_of_a_plane_is_the_one_above_the_floor(anchors, height, side, tmp_path):
    found = tracked(hall(heights=anchors, height=height), tmp_path)
    close(found.track.position[-1, 2], height, 0.1)
    assert f"The {side} height is taken" in findings(found)["height-mirrored"].message
    assert found.track.covariance[-1, 2, 2] > 4  # both sides are kept


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_drone_that_takes_off_among_anchors_on_the_floor_goes_up(seed, tmp_path):
    scene = hall(heights=0.2, climbs=lambda time: 0.2 + np.tanh(time / 8) ** 2 * (3 + np.sin(time / 3)))
    found = tracked(scene, tmp_path, NOISE / 2 * noise(scene, seed=seed), smooth=True)
    assert found.model["clock"].startswith("none")
    assert max(each["position_rmse_m"] for each in found.errors.values()) < 0.3


def seen_by_one_anchor(columns):
    scene = hall(1)
    line = scene.route.position(scene.time) - scene.anchors[:, :3]
    scene.anchors[:, 3] = 180
    scene.values[:, 1:3] = _angles(line * [-1, -1, 1]) + 0.3 * np.random.default_rng(0).normal(
        size=(EPOCHS, 2)
    )
    scene.values[:, [k for k in range(3) if k not in columns]] = np.nan
    return scene


def test_one_anchors_range_and_azimuth_start_at_a_usual_height(tmp_path):
    scene = seen_by_one_anchor([0, 1])
    found, told = tracked(scene, tmp_path), tracked(scene, tmp_path, height=1)
    assert error(found) < 1.3 * error(told) and nees(found) < 2


def test_one_anchors_angles_alone_say_that_the_height_is_assumed(tmp_path):
    scene = seen_by_one_anchor([1, 2])
    found, told = tracked(scene, tmp_path), tracked(scene, tmp_path, initial_pose=scene.route.start())
    assert findings(found)["height-assumed"].status == "doubtful" and error(found) < 1.5 and nees(found) < 2
    assert told.verdict.status == "good" and error(told) < 0.3


def test_the_manual_explains_every_finding():
    sources = "".join(path.read_text() for path in (ROOT / "torch6d/recordings/_diagnostics").glob("*.py"))
    codes = set(re.findall(r'(?:Finding|Reading)\(\s*"([a-z-]+)"', sources))
    rows = re.findall(
        r"^\| `([a-z-]+)` \|[^|]+\|[^|]+\|[^|]+\|$", (ROOT / "docs/verdict.md").read_text(), re.MULTILINE
    )
    assert len(codes) > 30 and codes <= set(rows)


@pytest.mark.long
@pytest.mark.parametrize(("name", "most"), [("wifi-walk", 1.2), ("car-park", 1.6), ("still", 0.3)])
def test_public_recordings_of_blocked_and_biased_ranges(name, most):
    folder = shared("data", name)
    found = track_file(folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum")
    assert error(found) < most and 0.3 < nees(found) < 3 and found.verdict.status == "good"


@pytest.mark.long
@pytest.mark.parametrize("name", ["bursts", "zero-std", "units-row", "link-offsets", "flight-differences"])
def test_shared_cases_of_ranges(name):
    folder = shared("cases", name)
    found = track_file(folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum")
    assert error(found) < 0.3 and 0.5 < nees(found) < 2 and found.verdict.status == "good"
