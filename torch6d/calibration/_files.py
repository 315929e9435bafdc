"""From recordings to a calibrated site, in one call."""

import inspect
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from torch6d.calibration._fit import Fit, choose_groups, fit
from torch6d.calibration._sample import Sample, samples_of
from torch6d.calibration._unknowns import GEOMETRY, GROUPS
from torch6d.io import NamedPoses, Recording
from torch6d.io._formatting import format_poses
from torch6d.io._names import listed
from torch6d.io._output import write_files
from torch6d.io._text import PathLike
from torch6d.lie._boundary import wrap
from torch6d.recordings import _settings as settings
from torch6d.recordings import track_file
from torch6d.recordings._channel_job import SITE_ANGLE_STD_DEG, SITE_RANGE_STD
from torch6d.recordings._comparison import compare
from torch6d.recordings._job import read_job
from torch6d.recordings._paths import track_devices
from torch6d.recordings._result import fit_of
from torch6d.recordings._site import Site

CHECKPOINT_NAME = "calibration.ckpt"
Files = PathLike | Sequence[PathLike]
# An unknown counts as not shown if the data leaves this share of its prior variance.
_NOT_SHOWN = 0.5


@dataclass(frozen=True)
class CalibratedSite:
    """What ``calibrate_files`` returns.

    Attributes:
        groups: for each kind of correction, whether it was ``"kept"``, ``"does not help"`` or ``"cannot be shown"``.
        before, after: figures of ``track`` on the parts that were held back, without and with a calibration that had
            not seen them. The calibration that is saved is then fitted to the whole.
        notes: what was assumed, and what the recordings cannot show.
    """

    groups: dict[str, str]
    before: dict[str, float]
    after: dict[str, float]
    notes: list[str]
    _site: Site

    @property
    def anchors(self) -> NamedPoses:
        """As corrected."""
        turned = self._site.anchors.has_yaw or bool(self._site.values["anchor_turn"].any())
        return replace(self._site.anchors, pose=wrap(self._site.anchor_poses), has_yaw=turned)

    @property
    def panels(self) -> NamedPoses:
        return replace(self._site.panels, pose=wrap(self._site.panel_poses))

    def _files(self) -> dict[str, str | bytes]:
        buffer = io.BytesIO()
        torch.save({"torch6d": self._site.record()}, buffer)
        panels = {"panels.csv": format_poses("panel", self.panels)} if any(self.panels.names) else {}
        return {
            CHECKPOINT_NAME: buffer.getvalue(),
            "anchors.csv": format_poses("anchor", self.anchors),
            **panels,
        }

    def save(self, folder: PathLike) -> Path:
        """Write the checkpoint and the corrected ``anchors.csv``; gives the checkpoint's path."""
        write_files(Path(folder), self._files())
        return Path(folder, CHECKPOINT_NAME)


def _each(name: str, files: Files | None, count: int | None = None) -> list[Any]:
    found: list[Any] = [files] if isinstance(files, str | os.PathLike) else list(files or ())
    if count is not None and len(found) not in (0, count):
        raise ValueError(f"give one {name} for each of the {count} recordings, or none; got {len(found)}")
    return found or [None] * (count or 0)


def _held_figures(samples: Sequence[Sample], site: Site | None) -> dict[str, float]:
    """From all of ``track``, which chooses its model anew."""
    rows = []
    for sample in samples:
        options = replace(sample.device.options, site=site, smooth=False)
        if options.initial_pose is not None:
            options = replace(options, initial_pose=sample.pose[sample.split])
        (result,) = track_devices(
            sample.recording._at(slice(sample.split, None)), options, sample.device.stream
        ).values()
        if sample.truth:
            compare(result, sample.truth, 0.0, False, bool(options.planar))
        figures = fit_of(result.filtered)
        left = result._residuals.values.where(result._residuals.used[..., None], torch.nan)  # type: ignore[union-attr]
        sizes = {"range_residual_m": left[..., :1], "angle_residual_rad": left[..., 1:]}
        rows.append(
            result.errors.get("filtered", {}) | {"nis": figures["nis"], "links_used": figures["links_used"]}
        )
        rows[-1] |= {name: float(part.square().nanmean().sqrt()) for name, part in sizes.items()}
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def _height(samples: Sequence[Sample]) -> float | None:
    if not all(sample.truth and settings.is_on(sample.row, settings.LEVEL) for sample in samples):
        return None
    heights = torch.cat([sample.pose[sample.has_truth, 2] for sample in samples])
    return float(heights.median()) if heights.std() < 0.05 else None


def _limits(found: Fit, has_truth: bool, fixed: Sequence[int]) -> list[str]:
    notes, names = [], found.site.anchors.names
    if not has_truth:
        notes.append(
            "Without --truth the innovations cannot show bias by bearing, the ranges' scale, or a move of "
            "all anchors alike."
        )
    if GEOMETRY in found.groups and not has_truth:
        kept = listed([names[index] for index in found.held])
        if set(found.held) - set(fixed):
            notes.append(
                f"The anchors {kept} agree with one another as listed, so they stay put and fix the frame."
            )
        elif len(fixed) < 3:
            notes.append(
                "No three anchors agree as listed, so the frame is the one that moves them least; "
                "--fixed-anchor sets it."
            )
    left = found.unknowns.named(found.covariance.diagonal())
    for name in GROUPS[GEOMETRY]:
        for axis, column in zip("xyz", left[name].T, strict=True):
            if open_ones := [names[index] for index in (column > _NOT_SHOWN).nonzero()[:, 0].tolist()]:
                what = f"their place along {axis}" if name == "anchor_shift" else f"their turn about {axis}"
                notes.append(
                    f"Of the anchors {listed(open_ones)} the recordings hardly show {what}, which stays "
                    f"near the listed one."
                )
    return notes


@torch.no_grad()
def calibrate_files(
    files: Files,
    anchors: PathLike | None,
    panels: PathLike | None = None,
    *,
    truth: Files | None = None,
    imu: Files | None = None,
    odometry: Files | None = None,
    fixed_anchors: Sequence[str] = (),
    **options: Any,
) -> CalibratedSite:
    """Calibrate a site from one paths file or several, as ``torch6d calibrate`` does.

    Args:
        anchors: None for channel data, whose ``scenario`` lists them.
        truth, imu, odometry: one for each of the files, or none.
        fixed_anchors: the names of those whose poses are known to be right.
        options: those of ``track_file``.
    """
    paths = _each("file", files)
    if not paths or not (anchors or options.get("scenario")):
        raise ValueError(
            "a calibration needs a paths file and --anchors FILE, or channel data and --scenario FILE"
        )
    if options.get("checkpoint"):
        raise ValueError("a calibration starts from the listed anchors; leave out --checkpoint")
    if options.get("initial_pose") is not None and len(paths) > 1:
        raise ValueError("--initial-pose is of one recording")
    if options.get("scenario"):  # what is to be corrected must pass the gate, even on one anchor
        usual = {"range_std": SITE_RANGE_STD, "angle_std_deg": SITE_ANGLE_STD_DEG}
        options |= {name: std for name, std in usual.items() if options.get(name) is None}
    samples, notes, fixed = list[Sample](), list[str](), list[int]()
    others = {
        name: _each(f"--{name}", value, len(paths))
        for name, value in (("truth", truth), ("imu", imu), ("odometry", odometry))
    }
    jobs = []
    for index, path in enumerate(paths):
        bound = inspect.signature(track_file).bind(
            path, anchors, panels, **{name: each[index] for name, each in others.items()}, **options
        )
        bound.apply_defaults()
        jobs.append(read_job(given := SimpleNamespace(**bound.arguments)))
    first = jobs[0].data
    assert isinstance(first, Recording)
    if unknown := [name for name in fixed_anchors if name not in first.anchors.names]:
        raise ValueError(
            f"--fixed-anchor names {listed(unknown)}; the anchors are {listed(first.anchors.names)}"
        )
    fixed = [first.anchors.names.index(name) for name in fixed_anchors]
    for job in jobs:
        samples += samples_of(job, given.truth_offset, given.align_truth)
        notes += job.notes

    trained, groups = choose_groups(samples, Site.as_listed(first.anchors, first.panels), fixed)
    height = _height(samples)
    before, after = (_held_figures(samples, site) for site in (None, replace(trained.site, height=height)))
    final = fit(samples, trained.site, trained.groups, trained.held, whole=True)
    notes += _limits(final, truth is not None and bool(samples[0].truth), fixed)
    if not final.groups:
        notes.append(
            "No correction helps on the part that was held back, so the checkpoint holds the noise alone."
        )
    return CalibratedSite(
        groups, before, after, list(dict.fromkeys(notes)), replace(final.site, height=height)
    )
