"""``torch6d follow`` on simulated streams, against their true routes."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from click.testing import CliRunner

from examples import deployments
from tests.bags import START, stamped, write_bag
from tests.support import ROOT, shared
from torch6d import io
from torch6d.cli import main
from torch6d.io import _stream
from torch6d.recordings._input._site import Noise, Site

ANCHORS = np.array([[-6, -5, 2.8], [6, -5, 0.2], [6, 5, 3], [-6, 5, 0.1], [0, 6, 3.5], [0, -6, 1.5]])
HEADER = "time_s,anchor,range_m"


def route(time):
    """It stands for three seconds, and then walks."""
    way = np.logaddexp(0, 3 * (np.asarray(time) - 3)) / 3
    return np.stack([3 * np.cos(way / 3), 2 * np.sin(way / 3), 0 * way + 1], -1)


def ranges(times, places=None):
    places = route(times) if places is None else places
    noise = np.random.default_rng(0).normal(0, 0.05, (len(times), len(ANCHORS)))
    return np.linalg.norm(places[:, None] - ANCHORS, axis=-1) + noise


def rows(times, values=None):
    values = ranges(times) if values is None else values
    return [
        f"{t:.3f},A{k},{value:.4f}"
        for t, own in zip(times, values, strict=True)
        for k, value in enumerate(own)
    ]


TIMES = np.arange(150) / 10


@pytest.fixture
def anchors(tmp_path):
    lines = [f"A{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(ANCHORS)]
    (path := tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\n" + "".join(lines))
    return path


@pytest.fixture
def follow(anchors, monkeypatch):
    """Gives the poses and the notes. A busy machine must not pass for a pause in the input."""
    monkeypatch.setattr(_stream, "_PAUSE", 60)
    threads = torch.get_num_threads()

    def run(lines, *options, file="-", anchors=anchors, fails=False):
        text = lines if isinstance(lines, bytes) else "\n".join([*lines, ""])
        result = CliRunner().invoke(
            main, ["follow", *map(str, (file, "--anchors", anchors, *options))], text, catch_exceptions=False
        )
        assert result.exit_code == fails, result.stderr
        return result.stderr if fails else (np.loadtxt(result.stdout.splitlines(), ndmin=2), result.stderr)

    yield run
    torch.set_num_threads(threads)


def errors(poses, places=None):
    return np.linalg.norm(poses[:, 1:3] - (route(poses[:, 0]) if places is None else places)[:, :2], axis=1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def late(lines, share=0.1, most=0.3):
    random, times = np.random.default_rng(1), np.array([float(line.split(",")[0]) for line in lines])
    arrival = times + (random.random(len(lines)) < share) * random.uniform(0, most, len(lines))
    return [lines[i] for i in arrival.argsort(kind="stable")]


def test_a_line_for_each_epoch_though_the_first_seconds_show_no_motion(follow):
    poses, notes = follow([HEADER, *rows(TIMES)])
    np.testing.assert_allclose(poses[:, 0], TIMES, atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(poses[:, 4:], axis=1), 1, atol=1e-6)
    assert rms(errors(poses)) < 0.07 and "lost" not in notes


def test_late_rows_count_and_the_size_of_the_reads_does_not(follow, monkeypatch):
    lines = rows(TIMES)
    mixed = late(lines[60:-60], share=0.5, most=0.6)
    expected = follow([HEADER, *lines])[0]
    poses, notes = follow([HEADER, *lines[:120], *late(lines[120:-60], share=0.5, most=0.6), *lines[-60:]])
    assert " 0 dropped" in notes and (np.diff(poses[:, 0]) > 0).all()
    np.testing.assert_allclose(poses[-1], expected[-1], atol=1e-7)
    whole = follow([HEADER, *mixed])[0]
    monkeypatch.setattr(_stream, "_READ_BYTES", 257)
    np.testing.assert_allclose(follow([HEADER, *mixed])[0], whole, atol=1e-7)
    assert "beyond --lag" in follow([HEADER, *mixed], "--lag", 0.2)[1]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("5.0,A1", "has 2 fields where 3"),
        ("5.0,A1,4.2,7", "has 4 fields where 3"),
        ("5.0,B9,4.2", "unknown anchor 'B9'"),
        ("5.0,A1,far", "not a finite number"),
        ("soon,A1,4.2", "not a finite number"),
        ("5.0,A1,1e300", "too large"),
        ("5000.0,A1,4.2", "far ahead"),
        (HEADER, "not a finite number"),
    ],
)
def test_a_bad_row_is_reported_with_its_line_and_skipped(follow, line, reason):
    lines = rows(TIMES[:70])
    poses, notes = follow(["# a log", HEADER, *lines[:2], line, *lines[2:303], line, *lines[303:]])
    for number in (5, 307):
        assert any(f"standard input, line {number}: " in own and reason in own for own in notes.splitlines())
    np.testing.assert_allclose(poses, follow([HEADER, *lines])[0], atol=1e-7)


def test_it_recovers_after_a_gap(follow):
    times = np.concatenate([TIMES[:60], 40 + TIMES[:60]])
    poses, notes = follow([HEADER, *rows(times)])
    assert "At 40.000 s the track resumes after a gap of 34.1 s" in notes
    assert len(poses) == 120 and errors(poses)[75:].max() < 0.25


def test_it_recovers_a_lost_track(follow):
    places = route(TIMES) + (TIMES[:, None] >= 7) * [-25, 18, 0]
    poses, notes = follow([HEADER, *rows(TIMES, ranges(TIMES, places))], "--acceleration-std", 0.5)
    assert "the track is lost" in notes and "has recovered from a new start" in notes
    assert len(poses) == len(TIMES) and errors(poses, places)[95:].max() < 1


def test_it_waits_until_enough_anchors_are_heard(follow):
    lines = [line for line in rows(TIMES) if ",A0," in line or float(line.split(",")[0]) > 4.5]
    poses, notes = follow([HEADER, *lines])
    assert notes.count("there is no pose yet") == 1
    assert poses[0, 0] <= 4.6 and errors(poses)[20:].max() < 0.3


def test_a_first_row_from_before_the_clock_was_set(follow):
    lines = rows(1.8e9 + TIMES[:50], ranges(TIMES[:50]))
    poses = follow([HEADER, rows(TIMES[:1])[0], *lines])[0]
    assert len(poses) == 51 and errors(poses[1:], route(TIMES[:50])).max() < 0.3


def test_it_starts_anew_where_the_clock_is_set_back(follow):
    poses, notes = follow([HEADER, *rows(TIMES), *rows(TIMES)])
    assert "line 902: time has gone back" in notes
    np.testing.assert_allclose(poses[150:], poses[:150], atol=1e-7)


def test_other_layouts_give_the_same_track(follow, anchors, tmp_path):
    times, values = TIMES[:50], ranges(TIMES[:50]).round(4)
    expected = follow([HEADER, *rows(times, values)])[0]
    wide = ["time_ms;A0;A1;A2;A3;A4;A5"] + [
        ";".join(map(str, [round(1e3 * t), *own])).replace(".", ",")
        for t, own in zip(times, values, strict=True)
    ]
    np.testing.assert_allclose(follow("\r\n".join(wide).encode("utf-16"))[0], expected, atol=1e-7)
    mixed = ["time_s,node,d,tag"] + [f"{line},{tag}" for line in rows(times, values) for tag in "ab"]
    (tmp_path / "log.csv").write_text("\n".join(mixed))
    poses, notes = follow(
        [], "--column", "anchor=node", "--column", "range_m=d", "--tag", "b", file=tmp_path / "log.csv"
    )
    np.testing.assert_allclose(poses, expected, atol=1e-7)
    assert "the rows of 'a' are not" in notes
    # Anchor 6 is unknown, and 7 is not valid.
    frames = [
        {"links": [{"id": k, "range": v, "ok": k != 7} for k, v in enumerate([*own, 1, 2])]} for own in values
    ]
    bag = write_bag(
        tmp_path / "run", "mcap", {"/uwb": stamped("uwb/Links", START + 10**8 * np.arange(50), frames)}
    )
    (numbered := tmp_path / "numbered.csv").write_text(anchors.read_text().replace("A", ""))
    columns = [f"--column={pair}" for pair in ("anchor=links.id", "range_m=links.range", "valid=links.ok")]
    poses, notes = follow([], *columns, file=f"{bag}:/uwb", anchors=numbered)
    assert "message 50: unknown anchor '6'" in notes
    np.testing.assert_allclose(poses[:, 1:], expected[:, 1:], atol=1e-4)


def test_short_streams_empty_rows_and_placeholders(follow):
    lines = rows(TIMES[:5])
    poses, notes = follow([HEADER, *lines, "0.5,A0,", "0.6,A1,-1", "0.6,A2,65535"])
    assert len(poses) == 7 and errors(poses).max() < 0.3 and "stand for no range" in notes


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "holds no rows of data"),
        ([HEADER], "holds no rows of data"),
        (["0.1,3,4.2"] * 5, "line 1: needs a header"),
        (["time_s,anchor,range_ft", "0,A0,3"], "no unit that we know"),
        ([HEADER, "0,A0,3", "0.1,A0,3"], "cannot start without --initial-pose"),
        ([HEADER, "0,B0,3"], "holds no measured value"),
        (b"\x1f\x8b\x08\0\0\0" + bytes(range(200)), "is not text"),
    ],
)
def test_input_that_cannot_be_followed(follow, lines, message):
    assert message in follow(lines, fails=True)


def test_a_sites_checkpoint_takes_out_its_offsets(follow, anchors, tmp_path):
    offsets, lines = np.array([0.6, -0.5, 0.4, 0, -0.3, 0.7]), [HEADER, *rows(TIMES[:40])]
    (tmp_path / "paths.csv").write_text("\n".join(lines))
    recording = io.read_paths(tmp_path / "paths.csv", io.read_anchors(anchors))
    site = Site.as_listed(recording.anchors, recording.panels)
    site.values["anchor_offset"] += torch.from_numpy(offsets)
    record = Site(site.anchors, site.panels, site.values, (Noise(0.05), Noise())).record()
    torch.save({"torch6d": record}, tmp_path / "site.ckpt")
    lines = [HEADER, *rows(TIMES[:40], ranges(TIMES[:40]) + offsets)]
    poses, notes = follow(lines, "--checkpoint", tmp_path / "site.ckpt")
    assert rms(errors(poses)) < 0.06 < rms(errors(follow(lines)[0])) / 3 and "0.1 m on ranges" in notes
    assert "cannot be read" in follow(lines, "--checkpoint", tmp_path / "none.ckpt", fails=True)


@pytest.mark.long
def test_a_learned_checkpoint(follow):
    poses = follow([HEADER, *rows(TIMES)], "--checkpoint", ROOT / "tests/stored/checkpoint-1.ckpt")[0]
    assert rms(errors(poses)) < 0.1


@pytest.mark.long
def test_late_differences_with_angles_and_rates(follow, tmp_path):
    deployments.write_car(tmp_path / "car", 3, seconds=12, rates=True)
    header, *lines = (tmp_path / "car/paths.csv").read_text().splitlines()
    poses = follow([header, *late(lines)], anchors=tmp_path / "car/anchors.csv")[0]
    truth = np.loadtxt(tmp_path / "car/truth.tum")
    assert len(poses) >= 119 and rms(errors(poses, truth[np.rint(10 * poses[:, 0]).astype(int), 1:4])) < 0.5


@pytest.mark.long
@pytest.mark.parametrize(("name", "of_track"), [("uwb", 0.044), ("walk-imu", 0.137)])
def test_public_recordings_with_late_rows(follow, name, of_track):
    folder = shared("data", name)
    header, *lines = (folder / "paths.csv").read_text().splitlines()
    poses = follow([header, *late(lines)], "--panels", folder / "panels.csv", anchors=folder / "anchors.csv")[
        0
    ]
    truth = np.loadtxt(folder / "truth.tum")
    places = np.stack([np.interp(poses[:, 0], truth[:, 0], truth[:, k]) for k in (1, 2)], -1)
    assert rms(errors(poses, places)) < 1.3 * of_track


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("ending", ["input", "interrupt", "pipe"])
def test_lines_come_while_the_input_is_open_and_each_ending_is_clean(anchors, ending):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command, lines = [sys.executable, "-m", "torch6d", "follow", "-", "--anchors", anchors], rows(TIMES[:40])

    def heed_interrupts():  # a test runner in the background ignores them
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(command, **pipes, text=True, cwd=ROOT, preexec_fn=heed_interrupts) as process:
        print(HEADER, *lines[:180], sep="\n", file=process.stdin, flush=True)
        assert [float(process.stdout.readline().split()[0]) for _ in range(30)] == pytest.approx(TIMES[:30])
        print(*lines[180:186], sep="\n", file=process.stdin, flush=True)
        assert process.stdout.readline().startswith("3.000000000 ")
        if ending == "input":
            process.stdin.close()
        elif ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            print(*lines[186:], sep="\n", file=process.stdin, flush=True)
        assert process.wait(120) == 0
        notes = process.stderr.read()
    assert "Traceback" not in notes and "Exception" not in notes
