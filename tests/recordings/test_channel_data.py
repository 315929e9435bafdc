import json

import numpy as np
import pytest

import torch6d as t6
from tests.responses import ROAD, WALLS, WAVELENGTH, Drive, elements_of, from_the_bottom, noisy

THREE = [([30.0, 5, 8], [-165.0, 12, 4]), ([-30.0, -6, 6], [10.0, 10, 0]), ([5.0, 8, 5], [-100.0, 20, 0])]
CUBE = (0.45 * WAVELENGTH * np.indices([2, 2, 2]).reshape(3, -1).T).tolist()
ROOF = (
    0.55 * WAVELENGTH * np.array([[np.cos(turn), np.sin(turn), 0] for turn in np.arange(7) * 0.9])
).tolist()
SCALES = np.array([1.0, 0.1, 0.1, 0.2, 0.2])


@pytest.fixture
def find(tmp_path):
    def find(drive, scenario=(), options=(), **arrays):
        file, scenario = drive.write(tmp_path, scenario, **(arrays or {"cfr": drive.cfr()}))
        channel = t6.io.read_channel(file, t6.simulation.load_scenario(scenario).scene)
        return t6.recordings.find_paths(channel, **dict(options))

    return find


def errors_of(found, truth, anchor=0):
    """Of the candidate nearest to each true path, ``[T, path, 5]``; and the same in its standard deviations."""
    values, stds = found._values[:, anchor, None].numpy(), found._stds[:, anchor, None].numpy()
    errors = values - truth[:, :, None]
    errors[..., 1:] = (errors[..., 1:] + np.pi) % (2 * np.pi) - np.pi
    distances = np.where(np.isnan(values).all(-1), np.inf, np.nansum((errors / SCALES) ** 2, -1))
    nearest = distances.argmin(-1)[..., None, None]
    return [np.take_along_axis(each, nearest, 2)[:, :, 0] for each in (errors, errors / stds)]


def assert_finds(found, truth, measured=(0, 1, 2, 3, 4), anchor=0):
    errors, sigmas = errors_of(found, truth, anchor)
    assert np.isnan(np.delete(errors, measured, -1)).all()
    assert np.abs(errors / SCALES)[..., measured].max() < 0.4
    assert np.abs(sigmas[..., measured]).max() < 4.5


def count_of(found):
    return found._values.isfinite().any(-1).sum(-1)


@pytest.mark.parametrize("scale", [1e-160, 1e160])
def test_noiseless_responses_of_any_scale_give_their_paths_and_no_others(find, scale):
    drive = Drive(steps=2)
    found = find(drive, cfr=scale * drive.cfr(snr_db=300))
    assert np.abs(errors_of(found, drive.truth())[0]).max() < 1e-3
    assert (count_of(found) == 6).all()  # each on both sides of the device
    assert not found.has_differences


def test_the_deviations_are_honest_even_beside_an_unresolved_ground_bounce(find):
    for mirrors, least, most in (((), 0.8, 1.15), ((ROAD,), 0.6, 1.5)):
        drive = Drive(steps=40, mirrors=mirrors, subcarriers=32, spacing=3e6)
        sigmas = errors_of(find(drive, cfr=drive.cfr(snr_db=27)), drive.truth()[:, :1])[1]
        assert least < np.sqrt(np.mean(sigmas**2)) < most


def test_missing_subcarriers_however_they_are_marked(find):
    drive = Drive(steps=2, subcarriers=128, spacing=1e6)
    index, cfr = np.arange(128) - 64, drive.cfr(snr_db=45)
    valid = (index % 2 == 0) & (index != 0) & (np.abs(index) < 56)
    first = find(drive, cfr=np.where(valid, cfr, np.nan))
    assert_finds(first, drive.truth())
    order = np.fft.ifftshift(np.flatnonzero(valid))
    for arrays in (
        {"cfr": cfr * valid},
        {"cfr": np.where(valid, cfr, 1), "valid": valid},
        {"cfr": cfr[..., order], "frequencies_hz": drive.frequencies[order]},
    ):
        np.testing.assert_allclose(find(drive, **arrays)._values, first._values, atol=1e-6)


def test_uneven_frequencies_dead_elements_and_empty_snapshots(find):
    drive = Drive(steps=4)
    drive.frequencies = drive.frequencies + np.random.default_rng(0).uniform(-7e5, 7e5, 64)
    cfr = drive.cfr(snr_db=45)
    cfr[0, 2], cfr[0, :, :, 5], cfr[1, 0, 0, 0, 0, 7] = 0, np.nan, np.nan
    cfr[2], cfr[3] = np.nan, noisy(0 * cfr[3], 1.0)
    found = find(drive, cfr=cfr, frequencies_hz=drive.frequencies)
    assert_finds(found._at(slice(2)), drive.truth()[:2])
    assert count_of(found).flatten().tolist() == [6, 6, 0, 0]
    assert "1 hold no values; 1 hold nothing but noise; 1 lack some elements" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("changes", "measured", "candidates"),
    [
        ({"heading_deg": 170}, (0, 1, 2, 3, 4), 6),
        ({"heading_deg": 170, "device_array": {"elements_m": CUBE}}, (0, 1, 2, 3, 4), 3),
        ({"device_array": {"elements_m": ROOF}}, (0, 1, 2, 3, 4), None),
        (
            {"device_array": {"shape": [3, 3], "spacing_wavelengths": 0.9}, "heading_deg": 60},
            (0, 1, 2, 3, 4),
            None,
        ),
        ({"device_array": {"shape": [1, 1]}}, (0, 1, 2), 3),
        ({"device_array": {"shape": [1, 4]}}, (0, 1, 2, 4), 3),
        ({"device_array": {"shape": [4, 1]}}, (0, 1, 2, 3), 6),
    ],
    ids=["behind", "cube", "roof", "grating lobes", "one element", "upright line", "level line"],
)
def test_an_array_gives_what_it_measures_with_every_reading(find, changes, measured, candidates):
    drive = Drive(steps=2, **changes)
    found = find(drive, cfr=drive.cfr(snr_db=55))
    assert_finds(found, drive.truth(), measured)
    assert candidates is None or (count_of(found) == candidates).all()


def test_a_pattern_settles_the_side(find):
    drive = Drive(steps=2)
    found = find(drive, {"radio": {"device_pattern": "sector"}})
    assert_finds(found, drive.truth())
    assert (count_of(found) == 3).all()


def test_beamformed_samples(find):
    drive, rng = Drive(steps=3), np.random.default_rng(0)
    responses = from_the_bottom(drive.cfr(snr_db=300), drive)
    precoders, combiners = (np.exp(2j * np.pi * rng.random((3, 1, 30, size))) for size in (24, 6))
    for weights, measured in ((combiners, (0, 1, 2, 3, 4)), (np.ones_like(combiners), (0, 1, 2))):
        samples = np.einsum("tagr,tags,tarsf->tagf", weights, precoders, responses)
        samples = noisy(samples, np.sum(np.abs(samples[0]) ** 2) / 1e5)
        samples[:, :, 4], samples[..., 32] = np.nan, 0
        found = find(drive, samples=samples, precoders=precoders, combiners=weights)
        assert_finds(found, drive.truth()[:, :1], measured)


def test_errors_of_calibration_make_no_paths_and_widen_the_deviations(find):
    drive = Drive(steps=2, anchor_array={"shape": [8, 8]}, device_array={"shape": [4, 4]})
    errors = noisy(np.ones((16, 1, 1, 1, 1)), 0.03, 1) * noisy(np.ones((64, 1, 1)), 0.03, 2)
    found = find(drive, cfr=drive.cfr(snr_db=55) * errors * (1 + 0.1 * np.cos(np.arange(64) / 7)))
    assert_finds(found, drive.truth())
    assert count_of(found).max() <= 8


def test_timing_offsets_are_noticed(find):
    drive, rng = Drive(steps=8, subcarriers=32, spacing=3e6), np.random.default_rng(0)
    truth, turns = drive.truth(), np.exp(2j * np.pi * rng.random((8, 1, 1, 1, 1, 1)))
    for offsets, words in (
        (rng.uniform(-70, 0, (8, 1)), "delays jump"),
        (-truth[:, :1, 0], "normalize_delays"),
    ):
        cfr = drive.cfr(snr_db=45, offsets_m=offsets) * turns
        found = find(drive, cfr=cfr)
        assert found.has_differences and words in " ".join(found.notes)
        assert_finds(found, truth + offsets[..., None] * np.eye(5)[0])
    assert not find(drive, options={"clock_bias": False}, cfr=cfr).has_differences


def test_anchors_with_offsets_of_their_own_keep_only_their_angles(find):
    drive = Drive(steps=8, anchors=THREE[:2], mirrors=(), subcarriers=32, spacing=3e6)
    offsets = np.random.default_rng(0).uniform(-50, 50, (8, 2))
    assert_finds(find(drive, cfr=drive.cfr(offsets_m=offsets)), drive.truth(1), (1, 2, 3, 4), anchor=1)
    shared = find(drive, cfr=drive.cfr(offsets_m=offsets[:, :1]))
    expected = drive.truth(1)[:, 0, 0] - drive.truth(0)[:, 0, 0]
    assert shared.has_differences
    np.testing.assert_allclose(shared._values[:, :, 0, 0].diff()[:, 0], expected, atol=0.1)


def test_ranges_go_on_beyond_what_the_spacing_tells(find):
    drive = Drive(steps=20, mirrors=(), subcarriers=16, spacing=9e6)
    drive.position[:, 0] = np.linspace(10, -15, 20)
    assert_finds(find(drive), drive.truth())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda cfr: noisy(0 * cfr, 1.0), "no path stands above the noise"),
        (lambda cfr: cfr * ((np.arange(24)[:, None, None] + np.arange(64)) % 2), "the same subcarriers"),
    ],
)
def test_data_without_usable_paths_is_refused(find, spoil, message):
    drive = Drive(steps=2)
    with pytest.raises(ValueError, match=message):
        find(drive, cfr=spoil(drive.cfr()))


def again(command, tmp_path, *options):
    """The errors of the written paths' track, and of the first."""
    files = tmp_path / "out/paths.csv", "--anchors", tmp_path / "out/anchors.csv"
    command("track", *files, *options, out="again")
    return [np.loadtxt(tmp_path / out / "track.tum") for out in ("again", "out")]


def test_one_command_goes_from_responses_to_a_track(tmp_path, command):
    listed = {"elements_m": (elements_of({"shape": [3, 2]}) * [1, 1, -1]).tolist()}  # from the bottom
    drive = Drive(steps=25, mirrors=(ROAD, WALLS[0]), device_array=listed)
    cfr = drive.cfr(snr_db=45)
    cfr[7] = np.nan
    file, scenario = drive.write(tmp_path, cfr=cfr)
    metrics = command("track", file, "--scenario", scenario, "--truth", tmp_path / "truth.tum")
    (errors,) = metrics["estimators"].values()
    assert metrics["verdict"]["status"] == "good"
    assert errors["position_rmse_m"] < 0.1 and errors["rotation_rmse_rad"] < 0.02 and errors["nees"] < 2
    np.testing.assert_allclose(*again(command, tmp_path), atol=1e-3)


@pytest.mark.slow
def test_an_offset_in_each_snapshot_is_tracked_and_written(tmp_path, command):
    drive = Drive(steps=15, anchors=THREE, mirrors=(), subcarriers=32, spacing=3e6)
    file, scenario = drive.write(
        tmp_path, cfr=drive.cfr(offsets_m=np.random.default_rng(0).uniform(-50, 50, (15, 1)))
    )
    metrics = command("track", file, "--scenario", scenario, "--truth", tmp_path / "truth.tum")
    assert all(each["position_rmse_m"] < 0.05 for each in metrics["estimators"].values())
    assert "new at each epoch" in json.dumps(metrics["model"])
    np.testing.assert_allclose(*again(command, tmp_path), atol=1e-3)


def test_pseudo_ranges_are_read_back_as_they_are(tmp_path):
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\nA,0,0,0")
    rows = [f"{step},A,{length},0.1" for step in range(10) for length in (0, 3 + step)]
    (tmp_path / "paths.csv").write_text("\n".join(["time_s,anchor,pseudorange_m,pseudorange_std_m", *rows]))
    found = t6.io.read_paths(tmp_path / "paths.csv", t6.io.read_anchors(tmp_path / "anchors.csv"))
    assert found.has_differences
    np.testing.assert_allclose(found.measurement().parameters[4, 0, :, 0], [0, 7])


def test_options_that_do_not_fit_are_refused(tmp_path, command):
    drive = Drive(steps=2)
    file, scenario = drive.write(tmp_path, cfr=drive.cfr())
    assert "needs --scenario" in command("track", file, fails=True)
    assert "leave out --anchors" in command(
        "track", file, "--scenario", scenario, "--anchors", file, fails=True
    )
    scenario.write_text("radio: {subcarriers: 64}")
    assert "must list the anchors" in command("track", file, "--scenario", scenario, fails=True)


@pytest.mark.slow
def test_calibrate_finds_a_turned_anchor_in_channel_data(tmp_path):
    drive = Drive(steps=80, anchors=THREE, mirrors=(), subcarriers=32, spacing=3e6)
    cfr = drive.cfr()
    drive.anchors = [(THREE[0][0], [-162.0, 12, 4]), *THREE[1:]]
    file, scenario = drive.write(tmp_path, cfr=cfr)
    site = t6.calibration.calibrate_files(file, None, scenario=scenario, truth=tmp_path / "truth.tum")
    assert float(t6.lie.euler_angles(site.anchors.pose)[0, 0].rad2deg()) == pytest.approx(-165, abs=0.5)
