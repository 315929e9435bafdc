"""``python -m train.factory``, cut short."""

import json

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import ROOT, close, python
from train.factory import baselines, halls
from train.factory.job import NoiseLearner, fit

pytestmark = pytest.mark.long


def test_two_processes_learn_to_beat_constant_noise(tmp_path):
    options = (
        "--epochs=2",
        "--batches=40",
        "--runs=4",
        "--tuning_halls=4",
        "--tuning_generations=1",
        "--test_halls=8",
    )
    launch = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
    python(*launch, "-m", "train.factory", *options, "--out", tmp_path, PYTHONPATH=str(ROOT))
    found = json.loads((tmp_path / "comparison.json").read_text())["scenes"]["unseen halls"]
    constant, network, told = (row["horizontal_p90_m"] for row in found.values())
    assert network < (constant + told) / 2
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert len(logged.Scalars("train/loss")) == 80 and len(logged.Scalars("val/nees")) == 2


@pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*not empty")
def test_a_broken_run_resumes_to_the_same_end(tmp_path, monkeypatch):
    def run(out, resume=False):
        torch.manual_seed(int(resume))
        fit(learner := NoiseLearner(12, 0.01), halls.FactoryDrives(1, 2, batches=2), 2, out, resume)
        return torch.nn.utils.parameters_to_vector(learner.parameters()).detach()

    unbroken = run(tmp_path / "unbroken")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(NoiseLearner, "on_train_batch_start", lambda self, *_: 1 / (3 - self.global_step))
        run(tmp_path / "broken")
    close(run(tmp_path / "broken", resume=True), unbroken, 1e-6)


def test_training_and_test_share_no_hall_and_the_network_gets_no_truth():
    batches = halls.FactoryDrives(1, 2).make_batch(0, 0), halls.draw_many(1, 2, halls.TEST)
    assert not torch.equal(*[batch["ranges"].anchors for batch in batches])
    blind = {name: value for name, value in batches[1].items() if name not in ("truth", "direct")}
    assert NoiseLearner(12, 0.01)(blind).position.shape == (1, 2, 120, 3)


def test_the_search_tries_gates_and_a_blockage_alone_and_together(monkeypatch):
    tried, errors = [], baselines.Drives.errors
    monkeypatch.setattr(baselines.Drives, "errors", lambda *given: tried.append(given[1]) or errors(*given))
    baselines.tune(batch := halls.draw_many(4, 4, halls.TUNING), 0)
    kinds = {(bool(noise.gate), bool(noise.blockage)) for noise in tried}
    assert kinds == {(True, False), (True, True), (False, True)}
    drives, first = baselines.Drives(batch), tried[0]
    with_it, without = (errors(drives, each) for each in (first, first._replace(blockage=None)))
    assert with_it.horizontal_m.median() < without.horizontal_m.median() / 2
