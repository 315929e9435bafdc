"""ROS's messages of motion as our tables, by their definitions and REP 103 and 145."""

import re
from collections.abc import Callable

import numpy as np

from torch6d.io._bags._fields import Field, Fields, prefixes
from torch6d.io._bags._rows import Rows
from torch6d.io._bags._topics import Topics
from torch6d.io._names import listed
from torch6d.io._table import Table, normalize_name
from torch6d.io._text import FileError
from torch6d.io._times import TIME_COLUMN

_GYRO, _ACCEL = [f"gyro_{axis}_rad_s" for axis in "xyz"], [f"accel_{axis}_m_s2" for axis in "xyz"]
_SENSORS = {"angular_velocity": _GYRO, "linear_acceleration": _ACCEL}
_GEODETIC = {"latitude_deg": "latitude", "longitude_deg": "longitude", "height_m": "altitude"}
POSITION, QUATERNION = ["x_m", "y_m", "z_m"], ["qx", "qy", "qz", "qw"]
_STDS = ["x_std_m", "y_std_m", "z_std_m"]
_LONGEST_BRIDGE_NS = 25 * 10**7  # between two forces that are interpolated


def vector(fields: Fields, name: str, keys: list[str]) -> Fields:
    """The x, y, z and perhaps w of a field, or nothing if it has not all of them."""
    found = {key: fields.get(f"{name}.{axis}".lstrip(".")) for key, axis in zip(keys, "xyzw", strict=False)}
    return {key: field for key, field in found.items() if field} if all(found.values()) else {}


def _elements(fields: Fields, name: str, places: dict[str, int]) -> Fields:
    if name not in fields or fields[name].steps[-1] is not None:
        return {}
    return {key: Field((*fields[name].steps[:-1], place), "number") for key, place in places.items()}


def _optional(fields: Fields, **names: str) -> Fields:
    return {key: fields[name] for key, name in names.items() if name in fields}


def _only(starts: list[str]) -> str | None:
    return starts[0] if len(starts) == 1 else None


def _imu_fields(fields: Fields) -> Fields:
    if (start := _only(prefixes(fields, *[f"{name}.{a}" for name in _SENSORS for a in "xyz"]))) is None:
        return {}
    found: Fields = {}
    for name, keys in _SENSORS.items():
        found |= vector(fields, start + name, keys) | _elements(
            fields, f"{start}{name}_covariance", {name: 0}
        )
    return found


def _reported(rows: Rows, name: str) -> np.ndarray:
    """The rows that hold a sensor's sample. A covariance that starts with -1 says that there is none."""
    values = rows.stacked(*_SENSORS[name])
    finite = np.isfinite(values).all(-1)
    found = finite & (rows.values.get(name, 0) != -1)
    if not found.any() and finite.any() and np.ptp(values[finite], axis=0).any():
        rows.topics.note(f"{name}_covariance starts with -1, for no data; but {name} varies, and so is used")
        return finite
    if not found.any():
        raise FileError(
            rows.topics.path,
            f"reports no {name}: it is NaN, or its covariance starts with -1. An IMU needs both sensors; "
            "if the other has a topic of its own, name both, as in FILE:/gyro,/accel",
        )
    return found


def _imu(rows: Rows) -> dict[str, np.ndarray]:
    has_gyro, has_accel = (_reported(rows, name) for name in _SENSORS)
    if any(len(np.unique(rows.topic[each])) > 1 for each in (has_gyro, has_accel)):
        raise FileError(rows.topics.path, f"holds several IMUs; name one of {listed(rows.topics.names)}")
    times = rows.values["time_ns"] = rows.times()
    if (alone := has_gyro & ~has_accel).any():
        known = np.flatnonzero(has_accel)[np.argsort(times[has_accel], kind="stable")]
        before, after = (np.searchsorted(times[known], times, side) for side in ("right", "left"))
        ends = np.concatenate([[-np.inf], times[known] - times[0], [np.inf]])
        has_accel = has_accel | (ends[after + 1] - ends[before] <= _LONGEST_BRIDGE_NS)
        for key in _ACCEL:
            rows.values[key][alone] = np.interp(times[alone] - times[0], ends[1:-1], rows.values[key][known])
        rows.topics.note(f"linear_acceleration is interpolated to {(alone & has_accel).sum():,} turn rates")
        rows.keep(has_gyro)
        has_gyro, has_accel = has_gyro[has_gyro], has_accel[has_gyro]
    rows.drop(~(has_gyro & has_accel), "lack a sensor's sample")
    return {key: rows.values[key] for key in ("time_ns", *_GYRO, *_ACCEL)}


def _stds(rows: Rows, is_known: np.ndarray | bool = True) -> dict[str, np.ndarray]:
    """The roots of the variances that stand under the stds' keys; NaN for 0, and where the first is -1."""
    if _STDS[0] not in rows.values:
        return {}
    variances = rows.stacked(*_STDS).T
    stds = np.sqrt(np.where((variances > 0) & (variances[0] != -1) & is_known, variances, np.nan))
    return dict(zip(_STDS, stds, strict=True))


def _fix_fields(fields: Fields) -> Fields:
    if (start := _only(prefixes(fields, *_GEODETIC.values()))) is None:
        return {}
    found = {key: fields[start + name] for key, name in _GEODETIC.items()}
    found |= _elements(fields, f"{start}position_covariance", dict(zip(_STDS, (0, 4, 8), strict=True)))
    return found | _optional(fields, status=f"{start}status.status", kind=f"{start}position_covariance_type")


def _fix(rows: Rows) -> dict[str, np.ndarray]:
    is_lost = ~np.isfinite(rows.stacked("latitude_deg", "longitude_deg")).all(-1)
    rows.drop(is_lost | (rows.values.get("status", 0) < 0), "have no fix")
    place = {key: rows.values[key] for key in _GEODETIC}
    return {"time_ns": rows.times()} | place | _stds(rows, rows.values.get("kind", 1) != 0)


def pose_fields(fields: Fields) -> Fields:
    for place, turn in (("position", "orientation"), ("translation", "rotation"), ("point", "")):
        if (start := _only(prefixes(fields, *[f"{place}.{axis}" for axis in "xyz"]))) is None:
            continue
        found = vector(fields, start + place, POSITION) | vector(fields, start + turn, QUATERNION)
        covariance = f"{start.removesuffix('pose.')}covariance"
        if start.endswith("pose."):
            found |= _elements(fields, covariance, dict(zip(_STDS, (0, 7, 14), strict=True)))
        stamped = re.sub(r"(?:pose\.|transform\.)+$", "", start)
        found |= _optional(fields, parent=f"{stamped}header.frame_id", child=f"{stamped}child_frame_id")
        if "child" in found or not found["x_m"].arrays:  # other arrays of poses are not one body's
            return found
    return {}


def _keep_one_frame(rows: Rows) -> None:
    """Of the pairs of frames in a topic such as /tf, keep the one that is named, or the only one."""
    topics, wanted = rows.topics, rows.topics.address.frame
    both = zip(rows.values.get("parent", [""] * len(rows.topic)), rows.values["child"], strict=True)
    pairs = np.array([f"{parent.strip('/')}.{child.strip('/')}" for parent, child in both], object)
    known = sorted(set(pairs))
    chosen = [pair for pair in known if wanted in ("", pair, pair.partition(".")[2])]
    if len(chosen) != 1:
        cause = "holds several frames" if chosen else f"has no frame {wanted}"
        raise FileError(
            topics.path,
            f"{cause}; name one as FILE:TOPIC:CHILD or FILE:TOPIC:PARENT.CHILD, of {', '.join(known)}",
        )
    if len(known) > 1:
        topics.note("these are the poses of {2} in {0}".format(*chosen[0].partition(".")))
    rows.keep(pairs == chosen[0])


def _poses(rows: Rows) -> dict[str, np.ndarray]:
    if "child" in rows.values:
        _keep_one_frame(rows)
    if "parent" in rows.values and (frame := rows.values["parent"][0]).endswith("_ned"):
        rows.topics.note(f"z points down in the frame {frame}, and the poses are read as they are")
    rows.drop(~np.isfinite(rows.stacked(*POSITION)).all(-1), "have no finite position")
    keys = POSITION
    if "qw" in rows.values:
        if (is_unset := ~(np.linalg.norm(rows.stacked(*QUATERNION), axis=-1) > 0)).all():
            rows.topics.note("the orientation is never set, so these are positions alone")
        else:
            rows.drop(is_unset, "have no orientation")
            keys = POSITION + QUATERNION
    return {"time_ns": rows.times()} | {key: rows.values[key] for key in keys} | _stds(rows)


def _plain_fields(fields: Fields) -> Fields:
    """Those outside arrays, but for a device's own clock."""
    named = {normalize_name(name): field for name, field in fields.items() if field.kind != "time"}
    return {name: f for name, f in named.items() if not f.arrays and not re.fullmatch(TIME_COLUMN, name)}


def standard_table(topics: Topics, is_header: Callable[[list[str]], bool]) -> Table:
    """An IMU's samples, fixes or poses, whichever the message holds and the reader wants; or its plain fields."""
    layouts = (_imu_fields, _imu), (_fix_fields, _fix), (pose_fields, _poses)
    held = [(fields, read) for find, read in layouts if (fields := find(topics.fields))]
    held.sort(key=lambda layout: not is_header(["time_ns", *layout[0]]))
    fields, read = held[0] if held else (_plain_fields(topics.fields), None)
    if len(topics.names) > 1 and read is not _imu:
        raise FileError(
            topics.path, f"only paths can come from several topics; name one of {listed(topics.names)}"
        )
    if topics.address.frame and "child" not in fields:
        raise topics.error(f"has no child_frame_id to pick {topics.address.frame} by")
    rows = Rows(topics, fields)
    return rows.table(read(rows) if read else {"time_ns": rows.times()} | {k: rows.values[k] for k in fields})
