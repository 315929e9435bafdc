"""Any input gives a result or a FileError."""

import contextlib
import errno
import os

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.io.test_paths import ANCHORS, PANELS, PATHS
from tests.io.test_trajectory import CSV, TUM
from tests.support import ROOT
from torch6d import io
from torch6d.io._output import write_files
from torch6d.simulation import load_scenario

PIECES = [
    *',;\t "\n\r#-+.e:0[]{}&*!|>',
    "nan",
    "1e999",
    "1e-999",
    "9" * 30,
    "é",
    "٣",
    "\ufeff",
    "2024-13-01 0:00",
    "<<: ",
    "? ",
    "!!set ",
]
KITTI = "1 0 0 0 0 1 0 0 0 0 1 0\n0 -1 0 2 1 0 0 0 0 0 1 0\n"
SCENARIO = (ROOT / "configs/warehouse.yaml").read_text()
seeded = settings(
    max_examples=250, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def damaged(draw, samples):
    text = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(text)))
        text = (
            text[:start]
            + draw(st.sampled_from(PIECES) | st.text(max_size=2))
            + text[start + draw(st.integers(0, 6)) :]
        )
    data = text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16"])))
    return draw(
        st.sampled_from([data, data, data[: draw(st.integers(0, len(data)))]]) | st.binary(max_size=40)
    )


@seeded
@given(damaged([TUM, CSV, KITTI]))
def test_trajectories(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with contextlib.suppress(io.FileError):
        found = io.read_trajectory(tmp_path / "file")
        assert found.pose.tensor().isfinite().all() and (found.time_ns.diff() > 0).all()


@seeded
@given(st.sampled_from([(0, PATHS), (1, ANCHORS), (2, PANELS)]), st.data())
def test_paths_anchors_and_panels(tmp_path, which, data):
    files = [tmp_path / name for name in ("paths", "anchors", "panels")]
    for file, text in zip(files, (PATHS, ANCHORS, PANELS), strict=True):
        file.write_text(text)
    files[which[0]].write_bytes(data.draw(damaged([which[1]])))
    with contextlib.suppress(io.FileError):
        found = io.read_paths(files[0], io.read_anchors(files[1]), io.read_panels(files[2])).measurement(
            range_std=1.0, angle_std=1.0
        )
        assert found.parameters.isfinite().all() and found.information.isfinite().all()


@seeded
@given(damaged([SCENARIO]))
def test_scenarios(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with contextlib.suppress(io.FileError):
        assert load_scenario(tmp_path / "file").route.pose.tensor().isfinite().all()


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(2**31)
    with pytest.raises(io.FileError, match="larger than the limit of 512 MiB"):
        io.read_trajectory(tmp_path / "huge")


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_earlier_results_whole(tmp_path, monkeypatch, failure):
    write_files(tmp_path, {"a": "old", "b": "old"})
    outcomes = iter([None, failure])

    def sync(_):
        if error := next(outcomes):
            raise error

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises((io.FileError, KeyboardInterrupt)):
        write_files(tmp_path, {"a": "new", "b": "new"})
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a": "old", "b": "old"}
