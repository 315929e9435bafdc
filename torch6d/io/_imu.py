"""Files of gyroscope and accelerometer samples."""

import math
import re
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import check_choice
from torch6d.io._columns import Columns
from torch6d.io._imu_checks import GRAVITY, check_force, check_gaps, check_turn_rates
from torch6d.io._reader import read_table
from torch6d.io._table import Table
from torch6d.io._text import PathLike
from torch6d.io._times import NANOSECONDS, TIME_COLUMN, evident_unit, in_order, named_times

_DEGREE = math.pi / 180
_SENSORS = (
    (
        ("gyro_", "gyr_", "gyroscope_", "angular_velocity_", "w_rs_s_", "g", "w"),
        {"rad_s": 1.0, "deg_s": _DEGREE, "rad_s_1": 1.0, "dps": _DEGREE},
    ),
    (
        ("accel_", "acc_", "accelerometer_", "linear_acceleration_", "a_rs_s_", "a"),
        {"m_s2": 1.0, "g": GRAVITY, "m_s_2": 1.0},
    ),
)
_NAME = re.compile(rf"(?:{'|'.join(stem for stems, _ in _SENSORS for stem in stems)})[xyz](?:_.*)?")
_EUROC = ["time_ns", *[f"gyro_{axis}_rad_s" for axis in "xyz"], *[f"accel_{axis}_m_s2" for axis in "xyz"]]


@dataclass(frozen=True, eq=False)
class ImuRecording:
    """Samples ``[N]`` at increasing times: turn rates (rad/s) and specific force (m/s²), in the body frame.

    ``lines`` are those of the first and the last stamp in the file ``source``.
    """

    time_ns: Tensor
    gyro: Tensor
    accel: Tensor
    notes: tuple[str, ...] = ()
    source: str = ""
    lines: tuple[int, int] = (0, 0)


def _is_bare_euroc(table: Table) -> bool:
    """Only stamps in nanoseconds since 1970 mark the layout; other logs often put the accelerometer first."""
    is_bare = table.header is None and not table.titles and table.width == 7
    return is_bare and bool(re.fullmatch(r"\d{18,19}", table.first(0))) and evident_unit(table, 0) == "ns"


def read_imu(path: PathLike, *, time_unit: str | None = None) -> ImuRecording:
    """Read ``time_s, gyro_x_rad_s, …, accel_z_m_s2``, or EuRoC's IMU layout. See docs/formats.md.

    Args:
        time_unit: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``, for a file whose header does not say.
    """
    check_choice("time_unit", time_unit or "s", list(NANOSECONDS))
    table = read_table(path, lambda names: sum(bool(_NAME.fullmatch(name)) for name in names) >= 3)
    if _is_bare_euroc(table):
        table.header = list(_EUROC)
        table.note("no header, so read as EuRoC: nanoseconds, turn rates in rad/s, specific force in m/s²")
    columns = Columns(table, "gyro_x_rad_s")
    stamps = named_times(table, columns.find(TIME_COLUMN), time_unit)
    kept = in_order(table, stamps)
    gyro, accel = np.empty((2, len(kept), 3))
    for samples, (stems, units) in zip((gyro, accel), _SENSORS, strict=True):
        for place, axis in enumerate("xyz"):
            values = columns.quantity({stem + axis: units for stem in stems}, required=True)
            samples[:, place] = np.asarray(values)[kept]
    columns.note_unread()
    if len(kept) < 2:
        raise table.error("holds one sample; an IMU needs at least two", 0)
    stamps, table.lines = stamps[kept], table.lines[kept]
    table.columns.clear()  # the text is the largest thing held
    seconds = (stamps - stamps[0]) / 1e9
    check_gaps(table, seconds)
    check_force(table, accel)
    check_turn_rates(table, seconds, gyro, accel)
    return ImuRecording(
        torch.from_numpy(stamps),
        torch.from_numpy(gyro),
        torch.from_numpy(accel),
        tuple(table.notes),
        str(path),
        (int(table.lines[0]), int(table.lines[-1])),
    )
