import pickle
import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples.walk import write_walk
from tests.support import ROOT, STD, close, python, same_numbers
from torch6d.io import FileError
from torch6d.learning import SimulatedTracks, TrackingModule, load_checkpoint

SMALL = "--data.runs=8", "--data.batches=2", "--trainer.enable_progress_bar=false"


@pytest.mark.parametrize(("loss", "factor"), [("pose_nll", 0.1), ("innovation", 10)])
def test_process_noise_is_learned(command, loss, factor):
    start = f"--model.process_std={(factor * STD).tolist()}"
    learned = command("train", start, "--model.loss", loss, "--data.runs=64", "--trainer.max_epochs=6")[
        "learned"
    ]
    assert list(learned.values()) == pytest.approx(STD.tolist(), rel=0.1)


def test_a_calibration_carries_over_to_run(command, tmp_path):
    command(
        "train",
        ROOT / "configs/train-calibration.yaml",
        "--data.runs=32",
        "--trainer.max_epochs=6",
        out="model",
    )
    options = "run", "--power-dbm", 20, "--noise-scale", 3, "--runs", 40
    assert command(*options)["estimators"]["fusion"]["nees"] > 3
    assert (
        0.9
        < command(*options, "--checkpoint", tmp_path / "model/last.ckpt")["estimators"]["fusion"]["nees"]
        < 1.1
    )
    tags = EventAccumulator(str(tmp_path / "model/tensorboard")).Reload().Tags()
    assert {"train/loss", "val/nees", "val/position_rmse_m", "scale/rotation"} <= set(
        tags["scalars"]
    ) and tags["images"]


def test_a_broken_run_resumes_to_the_same_end(command, tmp_path, monkeypatch):
    options = "train", *SMALL, "--trainer.max_epochs=4"
    unbroken, loss = command(*options, out="unbroken"), TrackingModule.loss
    with monkeypatch.context() as patch:
        patch.setattr(
            TrackingModule,
            "loss",
            lambda self, *a: loss(self, *a) * (torch.nan if self.global_step == 5 else 1),
        )
        assert "the loss is not finite at step 5" in command(*options, fails=True)
    saved = load_checkpoint(tmp_path / "out/last.ckpt").values()
    same_numbers(saved, {name: unbroken["history"][2][name] for name in saved})
    resumed = command(*options, "--resume")
    same_numbers([resumed["history"], resumed["learned"]], [unbroken["history"], unbroken["learned"]])


def test_two_processes_see_what_one_sees_in_twice_the_batches(command, tmp_path):
    """Equal gradients need the two ranks to draw batches 0 and 1, and to average them."""
    options = "--data.runs=8", "--trainer.max_epochs=2", "--optimizer=SGD", "--optimizer.lr=0.1"
    python(
        "-m",
        "torch6d",
        "train",
        *options,
        "--data.batches=1",
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
        "--out",
        tmp_path / "two",
    )
    one = command("train", *options, "--data.batches=2", "--trainer.accumulate_grad_batches=2")["learned"]
    assert load_checkpoint(tmp_path / "two/last.ckpt").values() == pytest.approx(one, rel=1e-9)
    assert one["process_std/tx"] < 0.199


@pytest.mark.parametrize("source", ["pose", "channel"])
def test_windows_keep_the_loss_and_nearly_the_gradient(source):
    batch, module = SimulatedTracks(source=source, runs=2).make_batch(0, 0), TrackingModule()
    losses = (
        module.loss(batch, module(batch)),
        module._truncated_loss(batch, 120),
        module._truncated_loss(batch, 50),
    )
    whole, one_window, truncated = (
        torch.autograd.grad(loss, list(module.parameters()))[0] for loss in losses
    )
    close(torch.stack(losses), losses[0], 1e-8)
    close(one_window, whole, 1e-8)
    assert 0 < (truncated - whole).norm() < 0.1 * whole.norm()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modle: {}", "unknown key 'modle'"),
        ("model: {los: innovation}", "los"),
        ("data: {class_path: this.Thing}", "not one of torch6d's"),
        ("trainer: {callbacks: [this.Thing]}", "not one of torch6d's"),
        ("model: {process_std: [0, 1, 1, 1, 1, 1]}", "must be positive"),
    ],
)
def test_bad_configurations_are_named(command, tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(text)
    assert message in command("train", tmp_path / "config.yaml", fails=True)


def test_a_checkpoint_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (tmp_path / "trap.ckpt").write_bytes(pickle.dumps(Trap(), protocol=2))
    with pytest.raises(FileError, match="not a checkpoint of plain tensors"):
        load_checkpoint(tmp_path / "trap.ckpt")
    assert not (tmp_path / "ran").exists()


def test_recipe_1(tmp_path):
    python(ROOT / "train/process_noise.py", *SMALL, "--trainer.max_epochs=2", "--out", tmp_path)
    assert load_checkpoint(tmp_path / "last.ckpt").values()["process_std/tx"] > 0.0025


def test_recipe_2_and_its_checkpoint_in_track(command, tmp_path):
    start = write_walk(tmp_path, 0, gaps=[], steps=40)
    options = (
        "--model.clock=false",
        "--data.clock_bias=false",
        "--data.angle_std_deg=3",
        "--model.window=8",
        "--trainer.max_epochs=1",
    )
    python(ROOT / "train/recording.py", tmp_path, *options, "--out", tmp_path / "model")
    files = tmp_path / "paths.csv", "--anchors", tmp_path / "anchors.csv", "--truth", tmp_path / "truth.tum"
    metrics = command("track", *files, "--initial-pose", *start, "--checkpoint", tmp_path / "model/last.ckpt")
    close(
        metrics["settings"]["acceleration_std"], load_checkpoint(tmp_path / "model/last.ckpt").motion.std[:3]
    )
    assert metrics["estimators"]["error_state"]["position_rmse_m"] < 0.6


@pytest.mark.parametrize(
    "arguments",
    [
        ("reliability.py", "--iterations=25", "--steps=5", "--test_tracks=300", "--learning_rate=0.1"),
        ("beams.py", "--iterations=20", "--poses=16", "--test_poses=100"),
    ],
    ids=["3", "4"],
)
def test_recipes_that_beat_a_baseline(arguments):
    baseline, learned = map(
        float, re.findall(r"([\d.]+) m,", python(ROOT / "train" / arguments[0], *arguments[1:]))
    )
    assert learned < baseline
