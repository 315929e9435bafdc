import numpy as np
import pytest

from examples.walk import write_walk
from tests.support import WALK_OPTIONS, files, same_numbers, same_pose, shifted
from torch6d.io import read_trajectory

GAPS = [(0, 8), (22, 8)]


@pytest.fixture
def walk(command, tmp_path):
    """Write a walk, let ``edit`` change its rows of numbers, and track it from the true first pose."""

    def run(*options, edit=None, seed=0, steps=36, gaps=GAPS, fails=False, **kind):
        start = write_walk(tmp_path, seed, gaps=gaps, steps=steps, **kind)
        if edit:
            header, *lines = (tmp_path / "paths.csv").read_text().splitlines()
            rows = edit(np.loadtxt(lines, delimiter=",", usecols=(0, 2, 3, 4)))
            lines = [f"{time},bs,{','.join(map(str, rest))}".replace("nan", "") for time, *rest in rows]
            (tmp_path / "paths.csv").write_text("\n".join([header, *lines]))
        return command(
            "track", *files(tmp_path), *WALK_OPTIONS, "--initial-pose", *start, *options, fails=fails
        )

    return run


def rmse(metrics, name="error_state"):
    return metrics["estimators"][name]["position_rmse_m"]


@pytest.mark.parametrize(
    "kind", [{}, {"faces_ahead": False, "persistent": False}, {"turn_steps": 1, "cluttered": True}], ids=str
)
def test_a_walk_with_long_gaps_stays_within_half_a_metre(walk, kind):
    found, direct = walk("--smooth", **kind), walk("--reflections", "ignore", **kind)
    assert rmse(found, "smoother") < rmse(found) < 0.5 < rmse(direct)
    assert found["diagnostics"]["reflections_used"] > 36 and "reflections_used" not in direct["diagnostics"]


def test_ranges_and_arrivals_are_enough(walk):
    settings = {"edit": lambda rows: rows * [1, 1, np.nan, 1], "steps": 16, "gaps": [(0, 8)]}
    assert rmse(walk(**settings)) < rmse(walk("--reflections", "ignore", **settings)) / 2


def test_a_clock_offset_and_rows_with_cells_missing(walk):
    def edit(rows):
        rows[:, 1] += 25 + 0.05 * rows[:, 0]
        for column in (1, 2, 3):
            rows[column + 8 :: 13, column] = np.nan
        rows[rows[:, 0] == 20, 1:] = np.nan
        return rows

    found = walk("--clock-bias", "--smooth", edit=edit, steps=24, gaps=[(8, 6)])
    assert found["diagnostics"]["reflections_used"] > 24
    assert (
        max(rmse(found), rmse(found, "smoother")) < 0.5 * 2**0.5
    )  # the clock hides what the prior leaves open


def test_the_world_origin_does_not_matter(walk, command, tmp_path):
    walk(steps=12)
    near = read_trajectory(tmp_path / "out/track.tum").pose
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\nbs,5000002,3,0\n")
    command("track", *files(tmp_path), *WALK_OPTIONS, "--initial-pose", 5000006.5, -4, 0, 0, 0, 0)
    same_pose(read_trajectory(tmp_path / "out/track.tum").pose, shifted(near, [5e6, 0, 0]), 1e-5)


@pytest.mark.parametrize(
    ("dt", "gap", "option", "expected"),
    [
        (1, 0, "auto", True),
        (0.19, 0, "auto", False),
        (0.19, 0, "use", True),
        (0.19, 4, "auto", False),
        (0.19, 9, "auto", True),
    ],
)
def test_auto_takes_reflections_for_long_steps_or_gaps(walk, dt, gap, option, expected):
    found = walk("--reflections", option, edit=lambda rows: rows * [dt, 1, 1, 1], gaps=[(3, gap)], steps=13)
    assert ("reflections_used" in found["diagnostics"]) == expected


@pytest.mark.parametrize("option", [("--gate", 0.99), ("--loss", "huber")])
def test_auto_keeps_the_direct_filter_for_its_options(walk, option):
    same_numbers(walk(*option, steps=12), walk(*option, "--reflections", "ignore", steps=12))


def test_a_single_epoch(walk):
    assert rmse(walk("--reflections", "use", "--smooth", gaps=[], steps=1)) < 1


def test_a_long_file_is_left_to_the_user(walk, tmp_path, monkeypatch):
    monkeypatch.setattr("torch6d.recordings._reflections._MOST_PATHS", 20)
    assert "reflections_used" not in walk(steps=12)["diagnostics"]
    assert "--reflections use may bridge" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [("_memory._DIRECT_RETURNS", 0.0, "seems lost"), ("_memory._FIRST_NEW", np.nan, "non-finite")],
)
def test_a_failed_track_gives_way_and_says_so(walk, tmp_path, monkeypatch, name, value, reason):
    monkeypatch.setattr(f"torch6d._multipath.{name}", value)
    found = walk(steps=20, gaps=[(0, 4)])
    assert reason in (tmp_path / "out/report.html").read_text()
    same_numbers(found, walk("--reflections", "ignore", steps=20, gaps=[(0, 4)]))


def test_files_without_wavefronts_are_refused(walk, command, tmp_path):
    message = walk("--reflections", "use", edit=lambda rows: rows * [1, 1, 1, np.nan], fails=True)
    assert "a range and an azimuth of arrival" in message
    assert "needs a paths file" in command(
        "track", tmp_path / "truth.tum", "--reflections", "use", fails=True
    )
