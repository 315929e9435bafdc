"""Lightning data modules. Each item is a whole batch of tracks."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from torch6d import io, lie
from torch6d._checks import check_count
from torch6d._evaluation import match_truth
from torch6d.filters import PoseMeasurement
from torch6d.filters._belief import pose_of
from torch6d.io._times import intervals
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._settings import Settings
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tracking import track_devices
from torch6d.simulation import Scenario, load_scenario, simulate

Batch = dict[str, Any]


class _Batches(Dataset[Batch]):
    def __init__(self, make: Callable[[int], Batch], count: int) -> None:
        self.make, self.count = make, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Batch:
        return self.make(index)


class Tracks(lightning.LightningDataModule):
    """The base of the data modules: a subclass gives ``make_batch``.

    A batch is a dict. It has ``prior`` ``[track]``, ``measurements`` ``[track, T]`` and ``dt``, and may have
    ``increments``, ``truth``, ``has_truth``, ``anchor_poses`` and ``panel_poses``.
    """

    stated_std: tuple[float | None, float | None] = (None, None)

    def __init__(self, batches: int = 10) -> None:
        super().__init__()
        self.batches = check_count("batches", batches)

    def make_batch(self, epoch: int | None, index: int) -> Batch:
        """A batch for training, or with no epoch the one for validation. It must depend on these alone."""
        raise NotImplementedError

    def _loader(self, make: Callable[[int], Batch], count: int) -> DataLoader[Batch]:
        # Lightning's sampler deals the indices out, so each process gets batches of its own.
        ranks = self.trainer.world_size if self.trainer else 1
        return DataLoader(_Batches(make, count * ranks), batch_size=None, collate_fn=lambda batch: batch)

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(
            lambda i: self.make_batch(self.trainer.current_epoch if self.trainer else 0, i), self.batches
        )

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(lambda index: self.make_batch(None, index), 1)


class SimulatedTracks(Tracks):
    """New runs of a scenario in every batch, and unseen ones for validation.

    Args:
        scenario: a scenario file; by default the paper's experiment, at 20 dBm.
        source: ``"pose"`` or ``"channel"``.
        power_dbm: in place of the scenario's.
        noise_scale: how many times the bound the real measurement noise is, in place of the scenario's.
        runs: in a batch.
        batches: in an epoch, for each process.
        seed: of all the draws.
    """

    def __init__(
        self,
        scenario: str | None = None,
        source: str = "pose",
        power_dbm: float | None = None,
        noise_scale: float | None = None,
        runs: int = 128,
        batches: int = 10,
        seed: int = 0,
    ) -> None:
        super().__init__(batches)
        chosen = load_scenario(scenario) if scenario else Scenario.paper(20.0)
        chosen = chosen if power_dbm is None else chosen.at_power(power_dbm)
        # Every batch still has beams of its own, at a hundredth of the cost.
        self.scenario = chosen.replace(shared_beams=True, noise_scale=noise_scale or chosen.noise_scale)
        self.source, self.runs, self.seed = (
            source,
            check_count("runs", runs),
            check_count("seed", seed, least=0),
        )

    def make_batch(self, epoch: int | None, index: int) -> Batch:
        key = np.random.SeedSequence(self.seed, spawn_key=(0 if epoch is None else epoch + 1, index))
        drawn = simulate(
            self.scenario, self.runs, source=self.source, seed=int(key.generate_state(1, np.uint64)[0])
        )
        parts = {name: value for name, value in vars(drawn).items() if name != "direct"}
        return {**parts, "anchor_poses": self.scenario.scene.anchor_poses}


class RecordedTracks(Tracks):
    """One recording, as ``torch6d track`` reads it. Its windows make up the batch.

    Args:
        file: a paths file if ``anchors`` is given, and else a file of noisy poses.
        anchors: the anchors' file.
        panels: the panels' file.
        truth: a trajectory, for validation and for the losses that need it.
        initial_pose: x, y, z (m), yaw, pitch, roll (degrees); by default where the smoother puts the start.
        range_std: (m) for ranges or positions that state none.
        angle_std_deg: for angles or rotations that state none.
        planar: whether the prior holds height and tilt fixed.
        clock_bias: whether ranges share an unknown offset.
        batches: passes in an epoch.
        columns: a paths file's own names of columns by ours, as in ``{"range_m": "ranges.range"}``.
    """

    def __init__(
        self,
        file: str,
        anchors: str | None = None,
        panels: str | None = None,
        truth: str | None = None,
        initial_pose: tuple[float, float, float, float, float, float] | None = None,
        range_std: float = 0.1,
        angle_std_deg: float = 1.0,
        planar: bool = False,
        clock_bias: bool = False,
        batches: int = 5,
        *,
        columns: dict[str, str] | None = None,
    ) -> None:
        super().__init__(batches)
        angle_std = math.radians(angle_std_deg)
        self.stated_std = range_std, angle_std
        settings = Settings(
            range_std=range_std,
            angle_std_deg=angle_std_deg,
            planar=planar,
            clock_bias=clock_bias,
            smooth=True,
        )
        data: Any
        if anchors:
            places = io.read_anchors(anchors), io.read_panels(panels) if panels else None
            data = io.read_paths(file, *places, columns=columns)
            if data.has_differences or len(data.devices) > 1:
                raise io.FileError(
                    file, "cannot be trained on: it holds time differences, or several devices"
                )
            batch = {"anchor_poses": data.anchors.pose, "panel_poses": data.panels.pose}
            batch["measurements"] = data.measurement(range_std=range_std, angle_std=angle_std)[None]
        elif columns:
            raise ValueError("--column needs a paths file, and so anchors")
        else:
            data = io.read_trajectory(Path(file))
            noise = torch.diag(torch.tensor([range_std] * 3 + [angle_std] * 3, dtype=torch.float64) ** 2)
            batch = {"measurements": PoseMeasurement(data.pose[None], noise)}
        if initial_pose:
            start = strip(lie.pose_from_euler(initial_pose[:3], [math.radians(a) for a in initial_pose[3:]]))
        else:
            (found,) = track_devices(data, settings, {}).values()
            start = pose_of(found.track)[0]
        prior = Starts.given(start, settings).priors(Hyperparameters(level=planar), settings)
        batch |= {"prior": prior, "dt": intervals(data.time_ns)}
        if truth:
            match = match_truth(data.time_ns, io.read_trajectory(truth))
            poses, has_truth = (
                start.repeat(1, len(data.time_ns), 1),
                torch.zeros(1, len(data.time_ns), dtype=torch.bool),
            )
            poses[0, match.epochs], has_truth[0, match.epochs] = match.truth, True
            batch |= {"truth": wrap(poses), "has_truth": has_truth}
        self.batch, self.notes = batch, data.notes

    def make_batch(self, epoch: int | None, index: int) -> Batch:
        return dict(self.batch)
