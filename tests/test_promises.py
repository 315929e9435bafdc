"""Programs and stored files from any release keep working.

After adding to the public API, run ``python -m tests.test_promises`` to extend the list. Never remove a line.
"""

import ast
import inspect
import json
import math
import re
import shutil

import pypose as pp
import pytest
import torch

import torch6d as t6
from tests.support import ROOT, close, same_numbers, tensor
from torch6d.cli import main
from torch6d.report._study_report import study_report

STORED, PINNED = ROOT / "tests/stored", ROOT / "tests/public_api.txt"
PACKAGES = (
    "lie",
    "radio",
    "estimation",
    "filters",
    "simulation",
    "learning",
    "io",
    "recordings",
    "calibration",
)


def public_objects():
    found = {name: getattr(t6, name) for name in t6.__all__ if name not in PACKAGES}
    for package in PACKAGES:
        module = getattr(t6, package)
        found |= {
            f"{package}.{name}": getattr(module, name)
            for name in [*module.__all__, *getattr(module, "_NEED_LIGHTNING", ())]
        }
    return found


def arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self" and not parameter.name.startswith("_"):
            position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            yield f"{name}: {parameter.name}{position}{default}"


def public_api():
    seen = set()
    for name, value in public_objects().items():
        yield name
        if id(value) in seen or not callable(value):
            continue
        seen.add(id(value))
        if not inspect.isclass(value):
            yield from arguments(name, value)
            continue
        ours = [base for base in value.__mro__ if base.__module__.startswith("torch6d")]
        for member in {
            key for base in ours for key in vars(base) if key == "__init__" or not key.startswith("_")
        }:
            yield f"{name}.{member}"
            if callable(found := getattr(value, member)):
                yield from arguments(f"{name}.{member}", found)
    for command in main.commands.values():
        yield from (
            f"torch6d {command.name} {flag}"
            for parameter in command.params
            for flag in parameter.opts
            if flag[0] == "-"
        )


def test_the_public_api_is_the_pinned_one():
    pinned, found = set(PINNED.read_text().splitlines()), set(public_api())
    required = {line.partition(" = ")[0] for line in found}  # an argument may gain a default
    assert not pinned - found - required, "these were promised"
    assert not found - pinned, "these are new; pin them, or make them private"


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs/api.md").read_text()
    assert not [name for name in public_objects() if f"`{name.rpartition('.')[2]}" not in page]


def test_the_reference_gives_every_argument():
    """The records that only the library makes are given by their attributes."""
    page = (ROOT / "docs/api.md").read_text()
    for name, value in public_objects().items():
        if (listed := re.search(rf"`{name.rpartition('.')[2]}\(([^`]*)\)`", page)) or inspect.isfunction(
            value
        ):
            own = [
                key
                for key in inspect.signature(value).parameters
                if not key.startswith(("_", "args", "kwargs"))
            ]
            assert listed and re.findall(r"\w+", listed[1]) == own, name


def test_imports_go_one_way():
    order = [
        "_engine",
        "lie",
        "radio",
        "estimation",
        "filters",
        "io",
        "_evaluation",
        "simulation",
        "recordings",
        "calibration",
        "learning",
        "report",
        "cli",
    ]
    for rank, package in enumerate(order):
        for file in (ROOT / "torch6d" / package).rglob("*.py"):
            modules = {
                node.module
                for node in ast.walk(ast.parse(file.read_text()))
                if isinstance(node, ast.ImportFrom)
            }
            assert not {module.split(".")[1] for module in modules if module.startswith("torch6d.")} & set(
                order[rank + 1 :]
            ), file


def test_scenario_version_1():
    scenario = t6.simulation.load_scenario(STORED / "scenario-1.yaml")
    assert (scenario.steps, scenario.scene.anchors, scenario.clock_bias, scenario.scene.power_dbm) == (
        120,
        3,
        True,
        -15,
    )
    assert scenario.process_std == (0.02, 0.01, 0.002, 0.001, 0.001, 0.005)


def test_checkpoint_and_metrics_version_1(command, tmp_path):
    stored = json.loads((STORED / "metrics-1.json").read_text())
    assert t6.learning.load_checkpoint(STORED / "checkpoint-1.ckpt").values() == pytest.approx(
        stored["learned"]
    )
    options = (
        "--model.calibration=pose",
        "--model.full=true",
        "--data.runs=4",
        "--data.batches=1",
        "--trainer.max_epochs=2",
    )
    resumed = command("train", *options, "--ckpt_path", STORED / "checkpoint-1.ckpt")
    assert resumed.keys() >= stored.keys()
    same_numbers(resumed["history"][:-1], stored["history"])


def test_saved_study_version_1(tmp_path, monkeypatch):
    saved = shutil.copy(STORED / "study-1.pt", tmp_path)
    monkeypatch.setattr("torch6d.simulation._study.state_file", lambda *_: tmp_path / saved)
    done, scenario = [], t6.simulation.Scenario.paper()
    study = t6.simulation.run_study(scenario, 3, chunk_runs=1, state_dir=tmp_path, progress=done.append)
    assert done == [3]
    close(
        study.estimators["fusion"].over_time(),
        t6.simulation.run_study(scenario, 3).estimators["fusion"].over_time(),
        1e-6,
    )


def exact_scenario():
    """No rounding enters its numbers, so its saved totals have the same name on any machine."""
    poses = pp.SE3(tensor([[x, 0, 0, 0, 0, 0, 1] for x in range(4)]))
    anchors = pp.SE3(tensor([[-4, 5, 1, 0, 0, 0, 1], [-3, -4, 2, 0, 0, 0, 1]]))
    elements = tensor([[0, y, z] for y in (-1, 0, 1) for z in (-1, 0, 1)]) / 256
    scene = t6.Scene(anchors, elements, elements, power_dbm=0.0)
    return t6.simulation.Scenario(scene, t6.io.Trajectory(torch.arange(4) * 10**9, poses))


@pytest.mark.parametrize("version", [1, 2])
def test_saved_totals_are_found_by_their_name_and_reported(version, tmp_path):
    """Both hold two runs of three; version 1 is from release 242b850."""
    shutil.copytree(STORED / f"unfinished-{version}", tmp_path, dirs_exist_ok=True)
    done, scenario = [], exact_scenario()
    study = t6.simulation.run_study(scenario, 3, chunk_runs=1, state_dir=tmp_path, progress=done.append)
    found, expected = (each.estimators["fusion"] for each in (study, t6.simulation.run_study(scenario, 3)))
    assert done == [3]
    close(found.over_time(), expected.over_time(), 1e-6)
    report = study_report(scenario, study, {}, {"seed": 0, "source": "pose"})
    assert any("earlier release" in note for note in report.notes) == (version == 1)
    assert report.metrics["estimators"]["fusion"]["horizontal_p90_m"] > 0
    if version == 2:
        close(found.horizontal_cdf()[1], expected.horizontal_cdf()[1])


def test_pickled_scenario_and_study_of_release_242b850():
    scenario, study = torch.load(STORED / "study-objects-1.pt", weights_only=False)
    fresh = t6.simulation.run_study(scenario, 3)
    close((study + fresh).estimators["fusion"].over_time(), fresh.estimators["fusion"].over_time(), 1e-6)
    assert math.isnan(study.estimators["fusion"].horizontal_percentile_m(90))


def test_pickled_results_and_site_of_release_242b850(tmp_path):
    saved = torch.load(STORED / "recordings-242b850.pt", weights_only=False)
    tracked, site = saved["tracked"], saved["site"]
    same_numbers(tracked.errors, saved["errors"])
    assert tracked.verdict.status == "good" and tracked.track.position.isfinite().all()
    assert saved["channel"].track.position.isfinite().all()
    assert isinstance(saved["conventions"], t6.recordings.Conventions)
    assert site.groups["anchor poses"] == "kept" and site.anchor_stds is None
    site.save(tmp_path)
    close(t6.io.read_anchors(tmp_path / "anchors.csv").pose.translation(), saved["anchors"][:, :3], 1e-4)


def test_pickled_track_version_1():
    assert t6.Track  # importing it is what lets torch.load accept it
    track = torch.load(STORED / "track-1.pt", weights_only=True)
    close(track.position, [[0.5, 1, 1.5]])
    assert track.state("twist").shape == (1, 6) and track.nis.item() == pytest.approx(7)


def test_live_state_version_1():
    saved = torch.load(STORED / "live-1.pt", weights_only=True)
    tracker = t6.Tracker(t6.DeadReckoning([0.1] * 6), t6.ErrorStateUpdate())
    live = t6.LiveTracker(tracker, t6.Belief(t6.lie.pose_from_euler([0, 0, 0]), torch.eye(6).double()))
    live.load_state_dict(saved["state"])
    assert (live.time, live.lag, live.dropped) == (3.0, 1.0, 1)
    close(live.belief(3.5).position, saved["position at 3.5 s"], 1e-8)


def test_pickled_layers_of_release_0_1():
    saved = torch.load(STORED / "layers-1.pt", weights_only=False)
    assert saved["trackers"][0].update[0].update.narrowest_gate == pytest.approx(0.9)
    for tracker, (inputs, expected) in zip(saved["trackers"], saved["calls"], strict=True):
        close(tracker(*inputs, dt=0.5).position, expected, 1e-8)


if __name__ == "__main__":
    lines = set(public_api()) | set(PINNED.read_text().splitlines() if PINNED.exists() else ())
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
