"""Measured channel parameters."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import ClassVar, Self

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import (
    broadcast_batches,
    check_alike,
    check_mask,
    check_real,
    check_shape,
    holds_anywhere,
    is_finite,
    is_positive,
    is_unit,
    require,
    require_finite,
    require_pose,
    require_positive,
    widened,
)
from torch6d._linalg import block_diagonal, eye, outer
from torch6d._record import Record, pad_right
from torch6d.lie._boundary import check_pose, unwrap
from torch6d.radio._geometry import direction_from_angles
from torch6d.radio._kinds import AZIMUTH, COSINES, ELEVATION, SIDED_COSINES, SPHERE

Spread = Tensor | float


def _indices(anchor: Tensor | None, panel: Tensor | None, valid: Tensor) -> dict[str, Tensor]:
    """For paths ``[..., link, candidate]``."""
    links, count = valid.shape[-2:]
    if links == 0 or count == 0:
        raise ValueError("parameters must hold at least one link and candidate; mask it with valid=")
    found = {}
    for name, index, default in (("anchor", anchor, torch.arange), ("panel", panel, torch.zeros)):
        if index is None:
            found[name] = default(links, dtype=torch.int64, device=valid.device)
        elif check_shape(name, index, (links,)).dtype in (torch.int32, torch.int64):
            found[name] = index.long()
        else:
            raise TypeError(f"{name} must hold integer indices, got dtype {index.dtype}")
    return found


def _weighted(
    name: str, value: Tensor, std: Spread | None, mask: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The value and its information, both 0 where it is not measured; and where it is."""
    std_name = "range_std" if name == "range_m" else "angle_std"
    if std is None:
        raise ValueError(f"{name} needs {std_name}")
    known = value == value if mask is None else (value == value) & mask
    if isinstance(std, float) and 1e-15 < std < 1e15:
        weight = known.to(value.dtype) / (std * std)
    else:
        spread = torch.as_tensor(std, dtype=value.dtype, device=value.device)
        known = known & (spread != torch.inf)
        spread = torch.where(known, spread, 1.0)
        require(std_name, spread > 0, "must be positive")
        weight = known / spread.square()
    value = torch.where(known, value, 0.0)
    if not torch.compiler.is_compiling() and holds_anywhere(value.isinf()):
        require(name, value.isfinite(), "is infinite")
    return value, weight, known


class ChannelMeasurement(Record):
    """Range, departure and arrival on some links, each of which joins an anchor to a panel of the device.

    What is not measured has zero information. ``from_angles`` builds one from angles and standard
    deviations. The attributes always have the candidate dimension.

    Args:
        parameters: ``[..., link, 7]``: range (m), departure vector, arrival vector.
        information: ``[..., link, 7, 7]`` over those, as from ``radio.channel_information``.
        valid: ``[..., link]``, false where there is no path. The other fields may hold NaN there.
        anchor: ``[..., link]``, each link's index among the anchors; by default 0, 1, 2, …
        panel: ``[..., link]``, each link's index among the panels; by default 0.
        candidates: whether ``parameters``, ``information`` and ``valid`` have a dimension after ``link``,
            for several paths of which at most one is direct.
        cosines: whether the noise lies in a planar array's direction cosines, and not on the sphere; a
            pair gives departure and arrival apart.
        side_known: with ``cosines``, whether each vector is on its true side of the array. If not, its
            mirror image counts as just as likely.
    """

    _EVENT_DIMS: ClassVar = {
        "parameters": 3,
        "information": 4,
        "valid": 2,
        "kind": 3,
        "anchor": 1,
        "panel": 1,
        "anchor_pose": 2,
    }

    def __init__(
        self,
        parameters: Tensor,
        information: Tensor,
        *,
        valid: Tensor | None = None,
        anchor: Tensor | None = None,
        panel: Tensor | None = None,
        candidates: bool = False,
        cosines: bool | tuple[bool, bool] = False,
        side_known: bool = False,
    ) -> None:
        check_real("parameters", parameters, *[None] * (1 + candidates), 7)
        information = check_real("information", widened(information, parameters), 7, 7)
        check_alike("information", information, "parameters", parameters)
        device = parameters.device
        valid = (
            torch.ones((), dtype=torch.bool, device=device) if valid is None else check_mask("valid", valid)
        )
        shapes = {
            "parameters": parameters.shape[:-1],
            "information": information.shape[:-2],
            "valid": valid.shape,
        }
        paths = broadcast_batches(shapes)[-1 - candidates :]
        if not candidates:
            parameters, information, valid = (
                parameters[..., None, :],
                information[..., None, :, :],
                valid[..., None],
            )
            paths = torch.Size([*paths, 1])

        def widen(value: Tensor, *event: int) -> Tensor:
            return value.expand(*value.shape[: max(0, value.ndim - 2 - len(event))], *paths, *event)

        flags = (cosines, cosines) if isinstance(cosines, bool) else cosines
        kind = torch.stack(
            [
                torch.full((), (SIDED_COSINES if side_known else COSINES) if flag else SPHERE, device=device)
                for flag in flags
            ]
        )
        self._fields = {
            "parameters": widen(parameters, 7),
            "information": widen(information, 7, 7),
            "valid": widen(valid),
            "kind": widen(kind, 2),
        }
        self._fields |= _indices(anchor, panel, self._fields["valid"])
        _ = self.batch_shape

    @classmethod
    def from_angles(
        cls,
        *,
        range_m: Tensor | None = None,
        aod_az: Tensor | None = None,
        aod_el: Tensor | None = None,
        aoa_az: Tensor | None = None,
        aoa_el: Tensor | None = None,
        range_std: Spread | None = None,
        angle_std: Spread | tuple[Spread, ...] | None = None,
        valid: Tensor | None = None,
        anchor: Tensor | None = None,
        panel: Tensor | None = None,
        candidates: bool = False,
    ) -> Self:
        """From any of range (m) and departure and arrival angles (rad), ``[..., link]``.

        A value that is NaN, or whose standard deviation is infinite, is not measured.

        Args:
            angle_std: (rad) one value, or one for each of the four angles. Where a direction has both of
                its angles, these are arcs on the sphere, so that its poles are not special.
        """
        named = {"range_m": range_m, "aod_az": aod_az, "aod_el": aod_el, "aoa_az": aoa_az, "aoa_el": aoa_el}
        given = {name: check_real(name, value, None) for name, value in named.items() if value is not None}
        if not given:
            raise ValueError(f"give at least one of {', '.join(named)}")
        broadcast_batches({name: value.shape for name, value in given.items()})
        like = next(iter(given.values()))
        spreads = range_std, *(angle_std if isinstance(angle_std, tuple) else [angle_std] * 4)
        if len(spreads) != 5:
            raise ValueError(f"angle_std must be one value or a tuple of four, got {len(spreads) - 1}")
        mask = None if valid is None else check_mask("valid", valid)
        read = {}
        for name, std in zip(named, spreads, strict=True):
            if name in given:
                check_alike(name, given[name], next(iter(given)), like)
                read[name] = _weighted(name, given[name], std, mask)
        shape = broadcast_batches({name: parts[1].shape for name, parts in read.items()})
        if candidates and len(shape) < 2:
            raise ValueError(
                f"with candidates, the values must have shape [..., link, candidate], got {list(shape)}"
            )
        paths = shape if candidates else (*shape, 1)
        if read.keys() == {"range_m"}:
            fields = _bare_ranges(*read["range_m"], paths)
        else:
            fields = _with_directions(
                {name: [part.expand(shape).reshape(paths) for part in parts] for name, parts in read.items()}
            )
        made = cls._build(fields | _indices(anchor, panel, fields["valid"]))
        if anchor is not None or panel is not None:
            _ = made.batch_shape
        return made

    @property
    def parameters(self) -> Tensor:
        return self._fields["parameters"]

    @property
    def information(self) -> Tensor:
        """``[..., link, candidate, 7, 7]``. A lone angle's is the first diagonal entry of its direction."""
        return self._fields["information"]

    @property
    def valid(self) -> Tensor:
        return self._fields["valid"]

    @property
    def anchor(self) -> Tensor:
        return self._fields["anchor"]

    @property
    def panel(self) -> Tensor:
        return self._fields["panel"]

    def with_information(self, information: Tensor) -> Self:
        """The same paths with other information ``[..., link, candidate, 7, 7]``, such as a network's."""
        information = widened(information, self.parameters)
        return self._replace(information=check_real("information", information, *self.information.shape[-4:]))

    def with_anchors(self, poses: pp.LieTensor) -> Self:
        """The same paths, each from its own anchor pose, ``pypose.SE3`` ``[..., link]``, in place of the layer's.

        That is for anchors that move, or differ between tracks. ``anchor`` still says whose biases apply.
        """
        check_alike(
            "poses",
            check_shape("poses", check_pose("poses", poses), (self.valid.shape[-2], 7)),
            "parameters",
            self.parameters,
        )
        made = self._replace(anchor_pose=poses)
        _ = made.batch_shape
        return made

    def _validate(self, name: str) -> None:
        require_finite(f"{name}.parameters", self.parameters, 1, self.valid)
        require_positive(f"{name}.information", self.information, self.valid, allow_singular=True)
        unit = _has_unit_directions(self.parameters, self.information)
        require(f"{name}.parameters", unit, "holds a direction that is not a unit vector", self.valid)

    def _validate_indices(self, name: str, anchors: int, panels: int) -> None:
        if "anchor_pose" in self._fields:
            require_pose(f"{name}.anchor_pose", unwrap(self._fields["anchor_pose"]), self.valid.any(-1))
        for field, count in (("anchor", anchors), ("panel", panels)):
            index = self._fields[field]
            complaint = f"is not an index among the {count} {field}s"
            require(f"{name}.{field}", (index >= 0) & (index < count), complaint, self.valid.any(-1))


def _has_unit_directions(parameters: Tensor, information: Tensor) -> Tensor:
    unused = information.diagonal(dim1=-2, dim2=-1)[..., 1:].unflatten(-1, (2, 3)).sum(-1) == 0
    return (is_unit(parameters[..., 1:].unflatten(-1, (2, 3))) | unused).all(-1)


def is_sound_path(parameters: Tensor, information: Tensor, valid: Tensor) -> Tensor:
    """Whether a measurement's checks would pass for this path."""
    sound = (
        is_finite(parameters) & is_positive(information, True) & _has_unit_directions(parameters, information)
    )
    return sound | ~valid


def _bare_ranges(distance: Tensor, weight: Tensor, seen: Tensor, paths: Sequence[int]) -> dict[str, Tensor]:
    """What ``_with_directions`` would give, in far fewer operators: both are +x, with no information."""
    parameters = nn.functional.pad(distance.reshape(*paths, 1), (0, 6))
    parameters[..., 1::3] = 1
    information = nn.functional.pad(weight.reshape(*paths, 1, 1), (0, 6, 0, 6))
    kind = torch.full((*paths, 2), SPHERE, device=seen.device)
    return {"parameters": parameters, "information": information, "valid": seen.reshape(paths), "kind": kind}


def _with_directions(read: Mapping[str, Sequence[Tensor]]) -> dict[str, Tensor]:
    """A measurement's fields, from what ``_weighted`` gives for each of its values, all in one shape."""
    absent = [torch.zeros_like(part) for part in next(iter(read.values()))]
    pairs = [[read.get(f"{end}_{axis}", absent) for end in ("aod", "aoa")] for axis in ("az", "el")]
    vectors, blocks, kind = _direction(
        *[torch.stack(ends, -1) for pair in pairs for ends in zip(*pair, strict=True)]
    )
    distance, weight, _ = read.get("range_m", absent)
    return {
        "parameters": torch.cat([distance[..., None], vectors.flatten(-2)], -1),
        "information": block_diagonal([pad_right(weight, 2), *blocks.unbind(-3)]),
        "valid": reduce(torch.logical_or, [parts[2] for parts in read.values()]),
        "kind": kind,
    }


def _direction(
    azimuth: Tensor,
    azimuth_weight: Tensor,
    has_azimuth: Tensor,
    elevation: Tensor,
    elevation_weight: Tensor,
    has_elevation: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The vector, its information and its kind."""
    turned = torch.stack([azimuth, azimuth + torch.pi / 2, azimuth])
    raised = torch.stack([elevation, 0 * elevation, elevation + torch.pi / 2])
    direction, east, north = direction_from_angles(turned, raised).unbind()
    both, first = (has_azimuth & has_elevation)[..., None], eye(3, azimuth)[0]
    axes = torch.where(both, east, first), torch.where(both, north, first)
    weighted = zip((azimuth_weight, elevation_weight), axes, strict=True)
    by_azimuth, by_elevation = (pad_right(weight, 2) * outer(axis, axis) for weight, axis in weighted)
    kind = torch.where(has_azimuth == has_elevation, SPHERE, torch.where(has_azimuth, AZIMUTH, ELEVATION))
    return direction, by_azimuth + by_elevation, kind
