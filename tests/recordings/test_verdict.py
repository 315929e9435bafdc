import gc
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.verdicts import judge
from examples.scenes import MISTAKES, MIXES, random_scene
from tests.support import close, files, shared
from torch6d.recordings import Conventions, track_file
from torch6d.recordings._model._residuals import correlated_part
from torch6d.recordings._solve import _final, _running


def tracked(scene, folder, **options):
    scene.write(folder)
    return track_file(folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum", **options)


def short(seed, mix, epochs=70):
    scene = random_scene(seed, mix)
    kept = slice(epochs * len(scene.anchors))
    scene.time, scene.heard, scene.values = scene.time[kept], scene.heard[kept], scene.values[kept]
    return scene


def codes(found):
    return {finding.code: finding for finding in found.verdict.findings}


@pytest.mark.parametrize("mix", MIXES)
def test_every_sensor_mix_tracks_with_no_options(mix):
    outcome = judge(1000, False, mix)
    assert outcome.status == "good" and not outcome.is_wrong, outcome.line


@pytest.mark.parametrize(
    ("mix", "mistake", "code", "mend"),
    [
        ("ranges", "round trip", "range-unit", Conventions(range_factor=0.5)),
        ("ranges and azimuths", "clockwise", "azimuth-sense", Conventions(clockwise="both")),
        ("departures", "ends exchanged", "ends-exchanged", Conventions(swap_ends=True)),
        (
            "azimuths in turns",
            "compass",
            "azimuth-sense",
            Conventions(clockwise="anchor", azimuth_offset_deg=90),
        ),
    ],
)
def test_a_mistake_is_named_with_the_mend_that_undoes_it(tmp_path, mix, mistake, code, mend):
    scene = short(3, mix)
    clean = tracked(scene, tmp_path)
    MISTAKES[mistake][1](scene)
    found = tracked(scene, tmp_path)
    assert found.verdict.status != "good" and str(mend) in codes(found)[code].message
    close(tracked(scene, tmp_path, conventions=mend).track.position, clean.track.position, 1e-3)


def test_a_misplaced_anchor_is_named(tmp_path):
    scene = short(0, "ranges", 150)
    MISTAKES["moved anchor"][1](scene)
    finding = codes(tracked(scene, tmp_path))["anchor-position"]
    assert (finding.anchor, finding.status) == (
        "A0",
        "doubtful",
    ) and f"{0.1 * scene.size:.0f}." in finding.message


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_outliers_do_not_bend_the_noise(tmp_path, share):
    scene, random = short(0, "ranges", 200), np.random.default_rng(0)
    clean = tracked(scene, tmp_path)
    scene.values[:, 0] += (random.random(len(scene.time)) < share) * random.uniform(2, 30, len(scene.time))
    found = tracked(scene, tmp_path)
    assert found.noise["range_std"][0] == pytest.approx(clean.noise["range_std"][0], rel=0.45)
    assert found.errors["filtered"]["horizontal_rmse_m"] < 1.6 * clean.errors["filtered"]["horizontal_rmse_m"]


def test_quantised_times_keep_a_noise_floor(tmp_path):
    scene = short(12, "ranges on a clock", 250)
    scene.values[:, 0] = np.round(scene.values[:, 0] / 2.44) * 2.44
    found = tracked(scene, tmp_path)
    assert found.noise["range_std"][0] > 0.5 and found.errors["filtered"]["horizontal_nees"] < 4


def test_covariances_allow_for_errors_that_last(tmp_path):
    scene, random = random_scene(0, "ranges"), np.random.default_rng(1)
    count = len(scene.anchors)
    errors = random.normal(size=(len(scene.time) // count, count))
    for epoch in range(1, len(errors)):
        errors[epoch] = 0.95 * errors[epoch - 1] + (1 - 0.95**2) ** 0.5 * errors[epoch]
    scene.values[:, 0] += 0.3 * errors.ravel()
    found = tracked(scene, tmp_path, smooth=True)
    assert "lasting-errors" in codes(found)
    assert all(0.25 < figures["horizontal_nees"] < 2.5 for figures in found.errors.values())


def test_the_correlated_part_of_a_known_process():
    random, links = np.random.default_rng(0), np.tile(np.arange(4), (5000, 1))
    white = random.normal(size=(5000, 4, 1))
    assert correlated_part(np.arange(5000) * 0.1, links, white).std == 0
    slow = np.apply_along_axis(np.convolve, 0, random.normal(size=(5000, 4, 1)), np.ones(25) / 5, "same")
    found = correlated_part(np.arange(5000) * 0.1, links, slow + 0.3 * white)
    assert found.std == pytest.approx(1, rel=0.1) and 1 < found.time < 4


@pytest.mark.long
def test_options_override_the_choice_in_either_direction(tmp_path):
    scene = short(0, "ranges")
    forced = tracked(
        scene, tmp_path, planar=False, clock_bias=True, range_scale=True, link_biases=True, motion="body"
    )
    assert list(forced.track.states) == ["twist", "clock", "range_scale", "range_bias"]
    assert (
        not any("chosen" in words for words in forced.model.values())
        and forced.model["height and tilt"] == "free"
    )
    scene.values[:, 0] += 40
    assert tracked(scene, tmp_path).model["clock"] == "constant offset (chosen)"
    refused = tracked(scene, tmp_path, clock_bias=False)
    assert "clock" not in refused.track.states and refused.verdict.status != "good"


def test_what_nothing_measures_is_unknown(tmp_path):
    scene = short(40, "ranges")
    assert np.ptp(scene.anchors[:, 2]) == 0
    found = tracked(scene, tmp_path)
    assert found.track.position[-1, 2] < scene.anchors[0, 2] and {"height-mirrored", "height-unknown"} & set(
        codes(found)
    )
    close(tracked(scene, tmp_path, height=9).track.position[:, 2], 9, 1e-2)
    given = tracked(scene, tmp_path, initial_pose=scene.route.start(), planar=True)
    assert "orientation-unknown" in codes(given) and (given.track.covariance[:, 5, 5] > 3).all()


def test_two_anchors_leave_two_tracks(tmp_path):
    scene = short(0, "ranges")
    scene.values[~np.isin(scene.heard, (0, 1))] = np.nan
    scene.time, scene.values, scene.heard = (
        part[scene.heard < 2] for part in (scene.time, scene.values, scene.heard)
    )
    found = tracked(scene, tmp_path, height=scene.route.position(scene.time)[:, 2].mean())
    assert codes(found)["ambiguous"].status == "doubtful" and found.errors["filtered"]["horizontal_nees"] < 3


def test_strict_is_the_only_way_to_a_failing_exit_code(tmp_path, command):
    scene = short(9, "one anchor")
    MISTAKES["no yaw"][1](scene)
    scene.write(tmp_path)
    verdict = command("track", *files(tmp_path))["verdict"]
    assert verdict["status"] == "doubtful" and "taken as 0" in verdict["findings"][0]["message"]
    assert command("track", *files(tmp_path), "--strict", fails=True).startswith("Verdict: doubtful")


@pytest.mark.parametrize(
    ("case", "status", "words", "limit"),
    [
        ("clean", "good", "", 0.08),
        ("no-yaw", "bad", "anchors' orientation", None),
        ("azimuth-from-north", "bad", "common offset of 90°", None),
        ("zenith", "bad", "--zenith both", None),
        ("degrees-as-metres", "bad", "latitude", None),
        ("moved-anchor", "doubtful", "Anchor A1 seems to stand 2.0 m", None),
        ("clock-offset", "good", "offset of 30 m", 0.08),
        ("coarse-clock", "good", "drifts", 1.5),
        ("ranges-only", "good", "lower height", 0.12),
        ("round-robin", "good", "orientation is unknown", 0.12),
        ("no-range-as-65535", "good", "30 ranges of exactly 65535", 0.12),
        ("truth-late", "good", "--truth-offset auto", None),
        ("truth-other-frame", "good", "--align-truth", None),
    ],
)
@pytest.mark.long
def test_the_shared_cases(case, status, words, limit):
    folder = shared("cases", case)
    found = track_file(folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum")
    assert found.verdict.status == status
    assert words in " ".join([*[finding.message for finding in found.verdict.findings], *found.notes])
    assert limit is None or found.errors["filtered"]["horizontal_rmse_m"] < limit


def test_planar_refuses_a_frame_whose_z_is_not_up(tmp_path):
    time = torch.arange(40.0).numpy() / 10
    np.savetxt(
        tmp_path / "poses.tum",
        np.column_stack([time, time**2 / 9, 0 * time, 9 * time, *[0 * time] * 3, time**0]),
    )
    with pytest.raises(ValueError, match="y is down"):
        track_file(tmp_path / "poses.tum", planar=True)


@pytest.mark.long
def test_angles_at_the_anchors_are_not_taken_for_a_distant_device():
    folder = shared("cases", "uplink-angles")
    verdict = track_file(folder / "paths.csv", folder / "anchors.csv").verdict
    assert verdict.status == "bad" and verdict.findings[0].code == "ends-exchanged"


def test_one_of_two_anchors_that_is_moved_sideways_is_found():
    """The whole track must turn about the other one, in a step that the motion's constraints first refuse."""
    outcome = judge(448, with_mistake=True)
    assert "2 anchors" in outcome.line and "(anchor-position)" in outcome.line


def test_no_tensor_waits_for_the_garbage_collector(tmp_path):
    """The command line calls it seldom, so such tensors would pile up."""
    scene = short(3, "ranges")
    tracked(scene, tmp_path, smooth=True)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        tracked(scene, tmp_path, smooth=True)
        gc.collect()
        assert not [each.shape for each in gc.garbage if type(each) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.parametrize(("shift", "status"), [(1e-3, "good"), (0.05, "doubtful")])
def test_a_solve_that_stops_early_is_doubted_if_that_matters(tmp_path, monkeypatch, shift, status):
    def from_afar(*given):
        pose = given[-1].pose + shift * torch.eye(7)[0]
        return _running.solve(*given[:-1], given[-1]._replace(pose=pose))

    monkeypatch.setattr(_final, "solve", from_afar)
    monkeypatch.setattr(_running, "TUNING", replace(_running.TUNING, iterations=0))
    verdict = tracked(short(3, "ranges"), tmp_path, smooth=True).verdict
    assert verdict.status == status
    assert ("unconverged" in [finding.code for finding in verdict.findings]) == (status == "doubtful")
