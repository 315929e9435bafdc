"""From recordings to a calibrated site, in one call."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6d.calibration._fit import Calibrated, calibrate
from torch6d.calibration._part import Part
from torch6d.calibration._sample import Sample, samples_of
from torch6d.calibration._unknowns import GEOMETRY, GROUPS, hides_heights
from torch6d.calibration._unsurveyed import survey_anchors
from torch6d.io import NamedPoses, Recording
from torch6d.io._formatting import format_poses
from torch6d.io._names import listed
from torch6d.io._output import write_files
from torch6d.io._paths import anchors_named_in
from torch6d.io._text import PathLike
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap
from torch6d.recordings._diagnostics._comparison import compare
from torch6d.recordings._input._job import read_job
from torch6d.recordings._input._site import Site
from torch6d.recordings._result import fit_of, residuals_in
from torch6d.recordings._settings import Files, Settings, split_arguments
from torch6d.recordings._tracking import prepare, track_prepared
from torch6d.recordings._tuning import TUNING

CHECKPOINT_NAME = "calibration.ckpt"
Paths = PathLike | Sequence[PathLike]


@dataclass(frozen=True)
class CalibratedSite:
    """What ``calibrate_files`` returns.

    Attributes:
        groups: for each kind of correction, whether it was ``"kept"``, ``"does not help"`` or ``"cannot be shown"``.
        before, after: figures of ``track`` on the parts that were held back, without and with a calibration that had
            not seen them. The calibration that is saved is then fitted to the whole. Where no anchors were
            listed there is no ``before``, and ``after`` is of the whole.
        notes: what was assumed, and what the recordings cannot show.
    """

    groups: dict[str, str]
    before: dict[str, float]
    after: dict[str, float]
    notes: list[str]
    _site: Site
    _anchor_stds: Tensor | None = None

    @property
    def anchors(self) -> NamedPoses:
        """As corrected."""
        return self._site.corrected_anchors

    @property
    def panels(self) -> NamedPoses:
        return replace(self._site.panels, pose=wrap(self._site.panel_poses))

    @property
    def anchor_stds(self) -> Tensor | None:
        """``[anchor, 3]`` (m), the standard deviations of their positions, where nobody had surveyed them."""
        return self._anchor_stds

    def save(self, folder: PathLike) -> Path:
        """Write the checkpoint and the corrected ``anchors.csv``; gives the checkpoint's path."""
        write_files(Path(folder), files_of(self))
        return Path(folder, CHECKPOINT_NAME)


def site_of(found: CalibratedSite) -> Site:
    return found._site


def files_of(found: CalibratedSite) -> dict[str, str | bytes]:
    torch.save({"torch6d": site_of(found).record()}, buffer := io.BytesIO())
    panels = {"panels.csv": format_poses("panel", found.panels)} if any(found.panels.names) else {}
    anchors = format_poses("anchor", found.anchors, found.anchor_stds)
    return {CHECKPOINT_NAME: buffer.getvalue(), "anchors.csv": anchors, **panels}


def _each(name: str, files: Paths | None, count: int | None = None) -> list[Any]:
    found: list[Any] = [files] if isinstance(files, str | os.PathLike) else list(files or ())
    if count is not None and len(found) not in (0, count):
        raise ValueError(f"give one {name} for each of the {count} recordings, or none; got {len(found)}")
    return found or [None] * (count or 0)


def _held_figures(samples: Sequence[Sample], site: Site | None) -> dict[str, float]:
    """From all of ``track``, which chooses its model anew."""
    rows = []
    for sample in samples:
        settings = replace(sample.device.settings, site=site)
        if settings.initial_pose is not None:
            pose = sample.pose[sample.split]
            start = [*pose[:3].tolist(), *so3.to_euler(pose[3:]).rad2deg().tolist()]
            settings = replace(settings, initial_pose=start)
        held = sample.recording.at(slice(sample.split, None))
        result = track_prepared(prepare(held, settings, sample.device.streams), explains=False)
        if sample.truth:
            compare(result, sample.truth, 0.0, False, bool(settings.planar))
        figures, residuals = fit_of(result.filtered), residuals_in(result)
        assert residuals is not None
        left = residuals.values.where(residuals.used[..., None], torch.nan)
        sizes = {"range_residual_m": left[..., :1], "angle_residual_rad": left[..., 1:]}
        rows.append(result.errors.get("filtered", {}) | {k: figures[k] for k in ("nis", "links_used")})
        rows[-1] |= {name: float(part.square().nanmean().sqrt()) for name, part in sizes.items()}
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def _height(samples: Sequence[Sample]) -> float | None:
    if not all(sample.truth and sample.prepared.fit.model.level for sample in samples):
        return None
    heights = torch.cat([sample.pose[sample.has_truth, 2] for sample in samples])
    return float(heights.median()) if heights.std() < 2.5 * TUNING.calibrated_height_std else None


def _limits(found: Calibrated, samples: Sequence[Sample], fixed: Sequence[int]) -> list[str]:
    notes, names, moved = [], found.trained.anchors.names, found.groups[GEOMETRY] == "kept"
    if not samples[0].truth:
        notes.append(
            "Without --truth nothing shows bias by bearing, a scale, or a move of all anchors alike."
        )
        if moved and set(found.held) - set(fixed):
            kept = listed([names[index] for index in found.held])
            notes.append(f"The anchors {kept} agree as listed, so they stay put and fix the frame.")
        elif moved and len(fixed) < 3:
            notes.append("No three anchors agree, so the frame moves them least; --fixed-anchor sets it.")
    if hides_heights(samples):
        notes.append(
            "The device keeps one height, and nothing measures elevation. That cannot show the anchors' heights, "
            "so they stay as listed, and may be wrong."
        )
    shifts, turns = (found.final.stds(name) for name in GROUPS[GEOMETRY])
    for what, stds, least, unit in (
        ("place along", shifts, TUNING.notable_std, " m"),
        ("turn about", turns.rad2deg(), 2, "°"),
    ):
        for axis, column in zip(("x", "y", "z, their height"), stds.T, strict=True):
            if weak := [names[index] for index in (column > least).nonzero()[:, 0].tolist()]:
                words = f"their {what} {axis if unit == ' m' else axis[0]}"
                notes.append(
                    f"Of the anchors {listed(weak)} the data hardly shows {words}: only to {column.max():.2g}{unit}."
                )
    if "kept" not in found.groups.values():
        notes.append("No correction helps on the part that was held back, so only the noise is kept.")
    return notes


def _unsurveyed(given: list[tuple[Files, Settings]], fixed_anchors: Sequence[str]) -> CalibratedSite:
    (files, settings), *others = given
    if others:
        raise ValueError("without --anchors, give one recording: each odometry has a frame of its own")
    unused: dict[str, Any] = {"fixed-anchor": fixed_anchors, "truth": files.truth}
    unused |= {"clock-bias": settings.clock_bias}
    unused |= {"initial-pose": settings.initial_pose, "height": settings.height is not None}
    if flags := [flag for flag, value in unused.items() if value]:
        raise ValueError(
            f"--{flags[0]} needs --anchors; without them, the anchors are found in the odometry's frame"
        )
    job = read_job(files, settings, anchors_named_in(files.file, files.columns))
    found, kept = survey_anchors(job), ("range offsets and scale", GEOMETRY)
    groups = {name: "kept" if name in kept else "cannot be shown" for name in GROUPS}
    after = {"range_residual_m": found.residual}
    return CalibratedSite(groups, {}, after, job.notes + found.notes, found.site, found.stds)


@torch.no_grad()
def calibrate_files(
    files: Paths,
    anchors: PathLike | None = None,
    panels: PathLike | None = None,
    *,
    truth: Paths | None = None,
    imu: Paths | None = None,
    odometry: Paths | None = None,
    fixed_anchors: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    **options: Any,
) -> CalibratedSite:
    """Calibrate a site from one paths file or several, as ``torch6d calibrate`` does.

    Args:
        anchors: None for channel data, whose ``scenario`` lists them; or to find them from ranges and ``odometry``.
        truth, imu, odometry: one for each of the files, or none.
        fixed_anchors: the names of those whose poses are known to be right.
        columns: the files' own names of columns by ours, as in ``{"range_m": "ranges.range"}``.
        options: those of ``track_file``.
    """
    paths, is_listed = _each("file", files), anchors or options.get("scenario")
    if not paths or not (is_listed or odometry):
        raise ValueError(
            "a calibration needs a paths file with --anchors or --odometry, or channel data with --scenario"
        )
    if options.get("checkpoint"):
        raise ValueError("a calibration starts from the listed anchors; leave out --checkpoint")
    if options.get("fixes"):
        raise ValueError("a calibration takes no fixes; good ones can be its truth")
    if options.get("initial_pose") is not None and len(paths) > 1:
        raise ValueError("--initial-pose is of one recording")
    if options.get("scenario"):  # what is to be corrected must pass the gate, even on one anchor
        usual = {"range_std": TUNING.site_range_std, "angle_std_deg": TUNING.site_angle_std_deg}
        options |= {name: std for name, std in usual.items() if options.get(name) is None}
    others = {"truth": truth, "imu": imu, "odometry": odometry}
    own = {"file": paths} | {name: _each(f"--{name}", each, len(paths)) for name, each in others.items()}
    options |= {"anchors": anchors, "panels": panels, "columns": columns}
    given = [
        split_arguments(options | dict(zip(own, each, strict=True)))
        for each in zip(*own.values(), strict=True)
    ]
    if not is_listed:
        return _unsurveyed(given, fixed_anchors)
    jobs = [read_job(*each) for each in given]
    first = jobs[0].data
    assert isinstance(first, Recording)
    if unknown := [name for name in fixed_anchors if name not in first.anchors.names]:
        raise ValueError(
            f"--fixed-anchor names {listed(unknown)}; the anchors are {listed(first.anchors.names)}"
        )
    fixed = [first.anchors.names.index(name) for name in fixed_anchors]
    site = Site.as_listed(first.anchors, first.panels)
    samples = [sample for job in jobs for sample in samples_of(job, given[0][0])]
    fitted = [Part(each, slice(each.split), site) for each in samples]
    parts = fitted, [Part(each, slice(each.split, None), site) for each in samples]
    found, height = calibrate(*parts, site, fixed), _height(samples)
    before, after = (_held_figures(samples, each) for each in (None, replace(found.trained, height=height)))
    notes = [*[note for job in jobs for note in job.notes], *_limits(found, samples, fixed)]
    final = found.final.site
    if lag := float(np.mean([each.prepared.lags.get("imu", 0) for each in samples])):
        final = replace(final, values=final.values | {"imu_lag": final.values["imu_lag"] + lag})
    notes = list(dict.fromkeys(notes))
    return CalibratedSite(found.groups, before, after, notes, replace(final, height=height))
