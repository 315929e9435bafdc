import json
import socket
import sys

import pytest
import torch

from tests.support import close, python
from torch6d.io import Trajectory
from torch6d.radio import Beams
from torch6d.simulation import Impairments, Scenario, _study, run_study, simulate


def short(**changes):
    paper = Scenario.paper(15)
    return paper.replace(route=Trajectory(paper.route.time_ns[:9], paper.route.pose[:9]), **changes)


def same_study(found, expected, tolerance=1e-9):
    for name, statistics in expected.estimators.items():
        close(found.estimators[name].over_time().nan_to_num(), statistics.over_time().nan_to_num(), tolerance)
    close(found.example.tensor(), expected.example.tensor(), tolerance)


@pytest.mark.parametrize("source", ["pose", "channel", "iq"])
def test_chunks_change_nothing(source):
    scenario = short() if source == "pose" else short(impairments=Impairments(blockage=0.2, outliers=0.1))
    same_study(
        run_study(scenario, 5, source=source, chunk_runs=2), run_study(scenario, 5, source=source), 1e-5
    )


def test_the_bound_without_odometry_does_not_depend_on_chunks():
    scenario = short(unknown_velocity=True, impairments=Impairments(blockage=0.6))
    one, whole = (run_study(scenario, 8, source="channel", chunk_runs=chunk) for chunk in (1, 8))
    close(one.bounds["posterior"].over_time(), whole.bounds["posterior"].over_time())


def test_an_interrupted_study_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(_study, "_SAVE_EVERY_S", -1)

    def interrupt(done):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(short(), 9, chunk_runs=2, state_dir=tmp_path, progress=interrupt)
    seen, other = [], []
    same_study(
        run_study(short(), 9, chunk_runs=3, state_dir=tmp_path, progress=seen.append), run_study(short(), 9)
    )
    run_study(short(), 9, seed=1, chunk_runs=3, state_dir=tmp_path, progress=other.append)
    assert (seen, other) == ([7, 9], [3, 6, 9])


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.long
def test_two_processes_give_one_process_s_sweep(command, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    arguments = "run", "--runs", 5, "--sweep-dbm", 0, 10, 10
    launcher = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    )
    python(*launcher, "-m", "torch6d", *arguments, "--out", tmp_path / "two")
    two, one = json.loads((tmp_path / "two/metrics.json").read_text()), command(*arguments)
    assert two["estimators"]["fusion"] == pytest.approx(one["estimators"]["fusion"], rel=1e-9)
    assert two["sweep"]["smoother"]["position_rmse_m"] == pytest.approx(
        one["sweep"]["smoother"]["position_rmse_m"], rel=1e-9
    )
    assert not (tmp_path / "two/unfinished").exists()


@pytest.mark.parametrize("source", ["pose", "channel"])
def test_simulations_move_and_are_indexed_by_run(source):
    runs, alone = (simulate(Scenario.paper(), numbers, source=source) for numbers in (3, [2]))
    picked = runs[2:].to(torch.float32)
    assert (len(picked), picked.dt.dtype, picked.measurements.information.dtype) == (
        1,
        torch.float32,
        torch.float32,
    )
    close(picked.increments.tensor(), alone.increments.tensor(), 1e-6)
    close(picked.prior.position, alone.prior.position, 1e-6)
    elsewhere = simulate(Scenario.paper(), 2, source=source, device="meta")
    assert all(
        part.is_meta for part in (elsewhere.truth, elsewhere.measurements.information, runs.to("meta").dt)
    )
    assert Beams.random(Scenario.paper().scene.to("meta")).precoders.is_meta


def test_chunk_runs_reaches_the_study(command, monkeypatch):
    seen, (evaluate, steps) = [], _study._SOURCES["pose"]
    monkeypatch.setitem(_study._SOURCES, "pose", (lambda *a: seen.append(len(a[1])) or evaluate(*a), steps))
    command("run", "--runs", 3, "--chunk-runs", 2)
    assert seen == [2, 1]
