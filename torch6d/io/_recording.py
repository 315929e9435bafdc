"""The paths of a file, as tensors."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6d.io._devices import NamedPoses
from torch6d.io._names import listed
from torch6d.io._times import intervals
from torch6d.radio import ChannelMeasurement

_ANGLES = "aod_az", "aod_el", "aoa_az", "aoa_el"


@dataclass(frozen=True, eq=False)
class Recording:
    """The paths of a file, as ``[T, link, candidate]``, with each link's candidates from short to long.

    With ``has_differences`` the ranges of each epoch share one unknown offset. With several ``devices`` it holds
    one device's epochs after another's, and ``of`` picks one.
    """

    time_ns: Tensor
    anchors: NamedPoses
    panels: NamedPoses
    notes: tuple[str, ...]
    _values: Tensor  # [T, link, candidate, 5]: range and the four angles, NaN where not measured
    _stds: Tensor  # the same; NaN where the file gives none
    _anchor: Tensor  # [T, link]
    _panel: Tensor
    has_differences: bool = False
    _rates: Tensor | None = None  # [T, link] (m/s), NaN where not measured
    _rate_stds: Tensor | None = None
    devices: tuple[str, ...] = ("",)
    _starts: tuple[int, ...] = (0,)  # each device's first epoch

    def of(self, name: str) -> "Recording":
        """One device's epochs. Every device has the same number of links and of candidates."""
        if name not in self.devices:
            raise ValueError(f"there is no device {name!r}; the devices are {listed(self.devices)}")
        index = self.devices.index(name)
        own = slice(*(*self._starts, None)[index : index + 2])
        return replace(self._at(own), devices=(name,), _starts=(0,))

    @property
    def values(self) -> Tensor:
        """``[T, link, candidate, 5]``: range (m), then azimuth and elevation (rad) at the anchor and at the device.

        What is not measured is NaN.
        """
        return self._values

    @property
    def stds(self) -> Tensor:
        """Their standard deviations; NaN where the file gives none."""
        return self._stds

    @property
    def anchor(self) -> Tensor:
        """``[T, link]``, each link's index among the anchors."""
        return self._anchor

    @property
    def panel(self) -> Tensor:
        """``[T, link]``, each link's index among the panels."""
        return self._panel

    @property
    def range_rates(self) -> Tensor | None:
        """``[T, link]`` (m/s), NaN where not measured; None if the file has none."""
        return self._rates

    @property
    def range_rate_stds(self) -> Tensor | None:
        return self._rate_stds

    def with_values(
        self, values: Tensor, stds: Tensor | None = None, *, range_rates: bool = True
    ) -> "Recording":
        """With other ``values``, and perhaps other ``stds``; without ``range_rates``, those are left out."""
        stds, links = self._stds if stds is None else stds, self._anchor.shape
        if (
            values.shape != stds.shape
            or values.ndim != 4
            or (*values.shape[:2], values.shape[3]) != (*links, 5)
        ):
            raise ValueError(
                f"values and stds must have shape [{links[0]}, {links[1]}, candidate, 5], "
                f"got {list(values.shape)} and {list(stds.shape)}"
            )
        found = replace(self, _values=values, _stds=stds)
        return found if range_rates else replace(found, _rates=None, _rate_stds=None)

    def at(self, epochs: slice | Tensor) -> "Recording":
        """Some of one device's epochs."""
        self._require_one_device()
        return self._at(epochs)

    def _at(self, epochs: slice | Tensor) -> "Recording":
        timed = "time_ns", "_values", "_stds", "_anchor", "_panel", "_rates", "_rate_stds"
        parts = {name: part[epochs] for name in timed if (part := getattr(self, name)) is not None}
        return replace(self, **parts)

    def _require_one_device(self) -> None:
        if len(self.devices) > 1:
            raise ValueError(
                f"the recording holds {len(self.devices)} devices ({listed(self.devices)}); "
                f"pick one with .of({self.devices[0]!r})"
            )

    @property
    def dt(self) -> Tensor:
        """``[T]`` (s). The first is zero, so a prior stands at the first epoch."""
        self._require_one_device()
        return intervals(self.time_ns)

    def _lacks_std(self) -> tuple[bool, bool]:
        """Whether some range, and whether some angle, has no standard deviation in the file."""
        lacking = (~self._values.isnan() & self._stds.isnan()).flatten(0, -2).any(0)
        return bool(lacking[0]), bool(lacking[1:].any())

    def measurement(
        self, *, range_std: float | None = None, angle_std: float | None = None
    ) -> ChannelMeasurement:
        """The paths as a measurement ``[T]``. The arguments (m, rad) serve rows that give none of their own.

        An infinite one leaves those values out.
        """
        self._require_one_device()
        for name, lacks, given in zip(
            ("range_std", "angle_std"), self._lacks_std(), (range_std, angle_std), strict=True
        ):
            if lacks and given is None:
                raise ValueError(f"give {name}: some rows have no standard deviation of their own")
        stds = self._stds.clone()
        for azimuth in (1, 3):  # a file's azimuth error is an arc that shrinks towards the pole
            elevation, spread = (
                self._values[..., azimuth + 1],
                stds[..., azimuth + 1].nan_to_num(0.0 if angle_std in (None, math.inf) else angle_std),
            )
            stds[..., azimuth] *= (elevation.cos().square() + spread.square()).sqrt().nan_to_num(1.0)
        defaults = stds.new_tensor([1.0 if std is None else std for std in (range_std, *[angle_std] * 4)])
        by_range, *by_angle = torch.where(stds.isnan(), defaults, stds).unbind(-1)
        columns = dict(zip(("range_m", *_ANGLES), self._values.unbind(-1), strict=True))
        return ChannelMeasurement.from_angles(
            **{k: own for k, own in columns.items() if k == "range_m" or not own.isnan().all()},
            range_std=by_range,
            angle_std=tuple(by_angle),
            anchor=self._anchor,
            panel=self._panel,
            candidates=True,
        )
