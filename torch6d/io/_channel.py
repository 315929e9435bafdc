"""Files of frequency responses or of beamformed samples. docs/channel.md gives the layouts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch6d._limits import MAX_STEPS
from torch6d.io._array_files import read_arrays
from torch6d.io._names import listed
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import NANOSECONDS
from torch6d.radio import Beams, Scene
from torch6d.radio._arrays import grid_of
from torch6d.radio._beams import element_counts

_LAYOUTS = {
    "cfr": "[rx, rx_ant, tx, tx_ant, time, subcarrier]",
    "response": "[snapshot, anchor, device element, anchor element, subcarrier]",
    "samples": "[snapshot, anchor, transmission, subcarrier]",
}
_TIMES = {f"time_{unit}": scale for unit, scale in NANOSECONDS.items()}
_NAMES = {*_LAYOUTS, *_TIMES, "frequencies_hz", "valid", "precoders", "combiners"}
_LATEST_NS = 2**62
# A band that is farther from the carrier, as a share of it, or narrower, points to a wrong carrier or unit.
_FARTHEST_BAND, _NARROWEST_BAND_HZ = 0.02, 1e4


@dataclass(frozen=True, eq=False)
class ChannelRecording:
    """What ``read_channel`` returns. ``recordings.find_paths`` takes it.

    Attributes:
        time_ns: ``[T]``, ascending.
        values: complex. Responses ``[T, anchor, device element, anchor element, subcarrier]``, with the elements
            in the scene's order; or samples ``[T, anchor, transmission, subcarrier]``. NaN and 0 are missing.
        frequencies_hz: ``[subcarrier]``, from the carrier, in the file's order.
        beams: those of the samples, ``[T, anchor, transmission, element]``; None for responses.
    """

    time_ns: Tensor
    values: Tensor
    frequencies_hz: Tensor
    beams: Beams | None
    scene: Scene
    notes: tuple[str, ...] = ()


def _squeezed(shape: Sequence[int]) -> list[int]:
    """MATLAB drops and adds dimensions of one, so they never count."""
    return [size for size in shape if size != 1]


class _Reader:
    def __init__(self, path: PathLike, scene: Scene) -> None:
        self.path, self.scene, self.notes = path, scene, list[str]()
        self.arrays, others = read_arrays(path, _NAMES)
        self._held = listed([*self.arrays, *others]) or "nothing"
        self.name = self._one_of(list(_LAYOUTS), "cfr (Sionna's layout), response or samples")
        others += [
            name for name in ("precoders", "combiners") if name in self.arrays and self.name != "samples"
        ]
        if others:
            self.note(f"not read: {listed(others)}")
        self.time_ns = self._times()

    def error(self, reason: str) -> FileError:
        return FileError(self.path, reason)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")

    def _one_of(self, names: list[str], words: str) -> str:
        found = [name for name in names if name in self.arrays]
        if len(found) != 1:
            raise self.error(f"needs exactly one array named {words}; it holds {self._held}")
        return found[0]

    def _vector(self, name: str) -> np.ndarray:
        values = self.arrays[name]
        if len(_squeezed(values.shape)) > 1 or not values.size or values.dtype.kind not in "iuf":
            raise self.error(
                f"{name} must be a vector of real numbers, got {values.dtype} {list(values.shape)}"
            )
        if not np.isfinite(values).all():
            raise self.error(f"{name} is not finite at index {np.argmin(np.isfinite(values))}")
        return values.ravel()

    def _times(self) -> np.ndarray:
        name = self._one_of(list(_TIMES), "time_s (or _ms, _us, _ns), with each snapshot's time")
        times, scale = self._vector(name), _TIMES[name]
        if len(times) > MAX_STEPS:
            raise self.error(f"has {len(times):,} snapshots, above the limit of {MAX_STEPS:,}")
        if np.abs(times.astype(np.float64)).max() >= _LATEST_NS / scale:
            raise self.error(f"{name} is too large for its unit")
        whole = times.astype(np.int64)
        stamps = whole * scale + np.rint((times - whole) * scale).astype(np.int64)
        if (back := np.diff(stamps) <= 0).any():
            mend = "; save it in double precision" * (times.dtype.itemsize < 8 and times.dtype.kind == "f")
            raise self.error(
                f"{name} must rise from each snapshot to the next, but not at index {back.argmax() + 1}{mend}"
            )
        return stamps

    def frequencies(self) -> np.ndarray:
        scene = self.scene
        if "frequencies_hz" not in self.arrays:
            return (np.arange(scene.subcarriers) - scene.subcarriers // 2) * scene.subcarrier_spacing_hz
        values = self._vector("frequencies_hz").astype(np.float64)
        if len(np.unique(values)) < len(values):
            raise self.error(
                "frequencies_hz holds a value twice; give each subcarrier once, in double precision"
            )
        offsets = values - scene.carrier_hz * (values.min() > scene.carrier_hz / 2)
        is_astray = np.abs(offsets).min() > max(np.ptp(values), _FARTHEST_BAND * scene.carrier_hz)
        if is_astray or np.ptp(values) > scene.carrier_hz or 0 < np.ptp(values) < _NARROWEST_BAND_HZ:
            raise self.error(
                f"frequencies_hz runs from {values.min():.6g} to {values.max():.6g}; it must be a band in hertz, "
                f"around 0 or around the scenario's carrier_hz of {scene.carrier_hz:.6g}"
            )
        return offsets

    def _complex(self) -> np.ndarray:
        values = self.arrays[self.name]
        if values.dtype.kind != "c":
            if self.name != "cfr" or values.ndim < 7 or len(values) != 2:
                raise self.error(
                    f"{self.name} must be complex, got {values.dtype}; save real + 1j * imaginary"
                )
            values = values[0] + 1j * values[1]  # the pair that Sionna gives by default
        return values.astype(np.complex64 if values.itemsize == 8 else np.complex128, copy=False)

    def _masked(self, values: np.ndarray) -> np.ndarray:
        """By a mask that has the values' own layout."""
        mask = self.arrays.get("valid")
        if mask is not None and mask.ndim == values.ndim > 2:
            if any(own not in (1, size) for own, size in zip(mask.shape, values.shape, strict=True)):
                raise self._mask_error(values.shape[-1])
            np.copyto(values, 0, where=~self._mask())
        return values

    def _mask(self) -> np.ndarray:
        if not np.isin(self.arrays["valid"], (0, 1)).all():
            raise self.error(
                "valid must be true or false for each subcarrier, and not a list of their indices"
            )
        return self.arrays.pop("valid") != 0

    def _mask_error(self, subcarriers: int) -> FileError:
        return self.error(
            f"valid must have shape [{subcarriers}], [{len(self.time_ns)}, {subcarriers}], or that of {self.name} "
            f"with ones where it is alike; got {list(self.arrays['valid'].shape)}"
        )

    def _shape_error(self, got: Sequence[int], wanted: Sequence[int | str]) -> FileError:
        anchor, device = element_counts(self.scene)
        source = "frequencies_hz" if "frequencies_hz" in self.arrays else "the scenario's subcarriers"
        hint = ""
        if self.name == "cfr":
            hint = ". The snapshots may also lie along time, or along a first axis of calls"
            if len(got) >= 6 and (got[-5] == 2 * device or got[-3] == 2 * anchor):
                hint = ". Of two polarisations keep one, which is the first half of rx_ant or tx_ant"
            elif len(got) >= 6 and (got[-5], got[-3]) == (anchor, device) and got[-6] == self.scene.anchors:
                hint = ". The anchors must be tx; for an uplink, call cfr with reverse_direction=True"
        return self.error(
            f"{self.name} must have shape {_LAYOUTS[self.name]} = [{', '.join(map(str, wanted))}], by the times, "
            f"the scenario's anchors and arrays, and {source}; got {list(got)}{hint}"
        )

    def _from_sionna(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The snapshots are counted by call, then by receiver, then by time."""
        count, anchors, device, anchor, subcarriers = shape
        link, got = (device, anchors, anchor), values.shape
        if values.ndim in (6, 7) and got[-5:-2] == link and got[-1] == subcarriers:
            if (held := math.prod(got[:-5]) * got[-2]) != count:
                raise self.error(
                    f"cfr of shape {list(got)} holds {held} snapshots (calls × rx × time), but there are {count} "
                    "times; a file holds one device, and a time for each snapshot"
                )
            values = np.moveaxis(values, -2, -5)
        elif _squeezed(got) != _squeezed((count, *link, subcarriers)) or values.ndim > 5:
            raise self._shape_error(got, (count, *link, 1, subcarriers))
        return values.reshape(count, *link, subcarriers).swapaxes(1, 2)

    def values(self, rows: tuple[int, ...], subcarriers: int) -> np.ndarray:
        values, shape = (
            self._masked(self._complex()),
            (len(self.time_ns), self.scene.anchors, *rows, subcarriers),
        )
        if self.name == "cfr":
            values = self._from_sionna(values, shape)
        elif _squeezed(values.shape) != _squeezed(shape):
            raise self._shape_error(values.shape, shape)
        values = values.reshape(shape)
        if "valid" in self.arrays:
            if _squeezed(self.arrays["valid"].shape) not in ([subcarriers], [shape[0], subcarriers]):
                raise self._mask_error(subcarriers)
            np.copyto(values, 0, where=~self._mask().reshape(-1, *[1] * (len(shape) - 2), subcarriers))
        for index, snapshot in enumerate(values):
            if np.isinf(snapshot).any():
                raise self.error(
                    f"{self.name} is infinite in snapshot {index}; write NaN for what is missing"
                )
        return values

    def check_order(self, values: np.ndarray) -> None:
        """An FFT's output has its guard bands in the middle."""
        used = (np.abs(values[0]) > 0).reshape(-1, values.shape[-1]).any(0)
        middle = used[len(used) // 2 - len(used) // 32 :][: len(used) // 16]
        is_listed = "frequencies_hz" in self.arrays
        if not is_listed and len(middle) > 2 and not middle.any() and used[-4:].any() and used[:4].any():
            self.note(
                "the subcarriers are taken as ascending, but those in the middle are missing and the outer ones "
                "are not; if they are in an FFT's order, apply fftshift or give frequencies_hz"
            )

    def _weights(self, name: str, elements: int, transmissions: int) -> Tensor:
        count, anchors = len(self.time_ns), self.scene.anchors
        if name not in self.arrays and elements > 1:
            raise self.error(
                f"samples need {name}, of shape [transmission, element] = [{transmissions}, {elements}]"
            )
        weights = self.arrays.get(name, np.ones((transmissions, 1)))
        for leading in ((1, 1), (1, anchors), (count, anchors), (count, 1)):
            if _squeezed(weights.shape) == _squeezed(shape := (*leading, transmissions, elements)):
                break
        else:
            raise self.error(
                f"{name} must have shape [snapshot, anchor, transmission, element] = [{count}, {anchors}, "
                f"{transmissions}, {elements}], less the first axes where they are alike; got {list(weights.shape)}"
            )
        if not np.isfinite(weights).all() or not weights.any():
            raise self.error(f"{name} must be finite, and not all zero")
        return torch.from_numpy(weights.reshape(shape).astype(np.complex128)).expand(count, anchors, -1, -1)

    def samples(self, subcarriers: int) -> tuple[np.ndarray, Beams]:
        """The file says how many transmissions there are."""
        given, links = self.arrays["samples"], len(self.time_ns) * self.scene.anchors
        transmissions, left = divmod(given.size, links * subcarriers)
        if left or not transmissions:
            raise self._shape_error(given.shape, (len(self.time_ns), self.scene.anchors, "any", subcarriers))
        values, ends = self.values((transmissions,), subcarriers), element_counts(self.scene)
        names = "precoders", "combiners"
        return values, Beams(*(self._weights(*end, transmissions) for end in zip(names, ends, strict=True)))


def _from_the_bottom(elements: Tensor, size: int, is_listed: bool) -> np.ndarray:
    """Where each of our elements is in Sionna's order, in which each column of a grid runs from the top."""
    order = np.arange(size)
    if not is_listed and (grid := grid_of(elements)):
        order[: len(elements)] = order[: len(elements)].reshape(grid.counts)[:, ::-1].ravel()
    return order


def _renumber(values: np.ndarray, scene: Scene, are_listed: Sequence[bool]) -> None:
    """In place, since the values may fill much of the memory."""
    device = _from_the_bottom(scene.device_elements, values.shape[2], are_listed[-1])
    for anchor in range(scene.anchors):
        own = _from_the_bottom(
            scene._layouts[anchor % len(scene._layouts)], values.shape[3], are_listed[anchor]
        )
        for response in values[:, anchor]:
            response[:] = response[device[:, None], own]


def read_channel(path: PathLike, scene: Scene, *, _listed: Sequence[bool] = ()) -> ChannelRecording:
    """Read frequency responses or beamformed samples from a ``.npz`` or ``.mat`` file. See docs/channel.md.

    In Sionna's layout, an array that ``planar_array`` could have made is taken as Sionna's ``PlanarArray``,
    whose rows run from the top. Any other has its elements in the scene's order.
    """
    if not isinstance(scene, Scene):
        raise TypeError(
            f"scene must be a torch6d.Scene, such as a scenario's .scene, got {type(scene).__name__}"
        )
    if scene.anchor_poses.ndim != 2:
        raise ValueError("scene must not have batch dimensions")
    reader, beams = _Reader(path, scene), None
    frequencies = reader.frequencies()
    if len(frequencies) < 2:
        raise reader.error("a delay needs at least two subcarriers")
    if reader.name == "samples":
        values, beams = reader.samples(len(frequencies))
    else:
        values = reader.values(element_counts(scene)[::-1], len(frequencies))
    reader.check_order(values)
    if reader.name == "cfr":
        _renumber(values, scene, _listed or [False] * (scene.anchors + 1))
    parts = map(torch.from_numpy, (reader.time_ns, values, frequencies))
    return ChannelRecording(next(parts), next(parts), next(parts), beams, scene, tuple(reader.notes))
