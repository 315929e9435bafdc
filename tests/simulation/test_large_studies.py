import json
import socket
import sys

import pytest

from tests.support import close, python
from torch6d.io import Trajectory
from torch6d.simulation import Impairments, Scenario, _study, run_study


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
