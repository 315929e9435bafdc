"""Tells wrong units and gaps in an IMU's samples from lively motion."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from torch6d._stamps import usual_step
from torch6d.io._table import Table

GRAVITY = 9.80665

_GAP_S, _GAP_STEPS = 0.25, 10  # a gap is longer than both
_FULL_SCALE = math.radians(4000)  # rad/s, of wide-range gyroscopes
_WINDOW_S, _WINDOWS, _STEPS = 5.0, 120, 500
_LOWEST_GAIN = 0.9  # of an accelerometer, with room for the gyroscope's errors
_FASTEST_SINKING = 10.0  # m/s gained downwards over the whole log
_REP_145 = (
    "the driver must follow REP 145: turn rates in rad/s, and an acceleration in m/s² that includes gravity"
)


def _mend(table: Table, renaming: str) -> str:
    """A bag's fields cannot be renamed."""
    return _REP_145 if table.row_word == "message" else renaming


def check_gaps(table: Table, seconds: np.ndarray) -> None:
    steps = np.diff(seconds)
    usual = usual_step(steps)
    if len(gaps := np.flatnonzero(steps > max(_GAP_S, _GAP_STEPS * usual))):
        raise table.error(
            f"a gap of {steps[gaps[0]]:.3g} s ends here, where samples are {usual:.3g} s apart; "
            "the motion in it is unknown, so split the recording there",
            int(gaps[0]) + 1,
        )


def check_force(table: Table, accel: np.ndarray) -> None:
    """Whatever does not fall feels about 1 g. The limits lie halfway, by ratio, to the wrong unit."""
    size = np.linalg.norm(accel, axis=-1)
    calm, typical = np.quantile(size, [0.1, 0.5])
    if typical < math.sqrt(GRAVITY):
        mend = (
            "if the values are in g, name the columns accel_x_g and so on; they must include gravity"
            if 0.7 < typical < 2
            else "give the specific force, which includes gravity, in m/s² or g"
        )
        row = np.argmax(size <= typical)
    elif calm > GRAVITY**1.5:
        mend = "check the unit: accel_x_m_s2 is in m/s², and accel_x_g in g"
        row = np.argmax(size >= calm)
    else:
        return
    raise table.error(
        f"the specific force is typically {typical:.3g} m/s², where gravity is 9.81; {_mend(table, mend)}",
        int(row),
    )


def _felt_gravity(seconds: np.ndarray, gyro: np.ndarray, accel: np.ndarray, scale: float) -> np.ndarray:
    """In each window, the size of the mean specific force in a frame that the scaled gyroscope holds still."""
    length, steps = min(_WINDOW_S, seconds[-1]), np.diff(seconds)
    starts = np.linspace(0, seconds[-1] - length, min(math.ceil(seconds[-1] / length), _WINDOWS))
    edges = starts + np.linspace(0, length, _STEPS + 1)[:, None]

    def increments(samples: np.ndarray) -> np.ndarray:
        sums = (np.concatenate([[0], np.cumsum((axis[1:] + axis[:-1]) / 2 * steps)]) for axis in samples.T)
        return np.stack([np.diff(np.interp(edges, seconds, total), axis=0) for total in sums], -1)

    halves = Rotation.from_rotvec(scale / 2 * increments(gyro).reshape(-1, 3)).as_matrix()
    attitude, speed = np.eye(3), np.zeros((len(starts), 3, 1))
    for half, push in zip(halves.reshape(_STEPS, -1, 3, 3), increments(accel), strict=True):
        attitude = attitude @ half
        speed += attitude @ push[..., None]
        attitude = attitude @ half
    return np.linalg.norm(speed[..., 0], axis=-1) / length


def check_turn_rates(table: Table, seconds: np.ndarray, gyro: np.ndarray, accel: np.ndarray) -> None:
    """However a device moves, its specific force averages to gravity or more in a frame that does not turn.

    Turn rates in a wrong unit make that frame tumble, and gravity averages away.
    """
    in_degrees = _mend(table, "if they are in degrees, name the columns gyro_x_deg_s and so on")
    fastest = np.abs(gyro).max(-1)
    if (beyond := fastest > _FULL_SCALE).mean() > 0.01:
        row = int(np.argmax(beyond))
        raise table.error(
            f"turn rates like {fastest[row]:.3g} rad/s are beyond a gyroscope; {in_degrees}", row
        )
    gravity = min(GRAVITY, np.median(np.linalg.norm(accel, axis=-1)))
    least = _LOWEST_GAIN * gravity - _FASTEST_SINKING / seconds[-1]
    if least > 0 and _felt_gravity(seconds, gyro, accel, 1.0).mean() < least:
        contradiction = "the turn rates contradict how gravity turns in the accelerometer"
        in_radians = _mend(table, "if they are in radians, name the columns gyro_x_rad_s and so on")
        for scale, mend in ((math.pi / 180, in_degrees), (180 / math.pi, in_radians)):
            if _felt_gravity(seconds, gyro, accel, scale).mean() >= least:
                row = int(np.argmax(fastest >= np.quantile(fastest, 0.9)))
                raise table.error(
                    f"{contradiction}; {mend}, and check that both sensors have the same axes", row
                )
        table.note(f"{contradiction}; check that both sensors have the same axes, and the unit of time")
    elif (typical := np.median(fastest)) > 2 * math.pi:  # gravity says nothing of turns about the vertical
        table.note(f"the device typically turns at {typical:.3g} rad/s; {in_degrees}")
