"""The pose and channel updates on a joint state, as sequences of whitened scalar measurements."""

import math

import numpy as np

from torch6d._rules import (
    BLOCKED_SIGMAS,
    LOG_2PI,
    LONGER_PENALTY,
    LONGER_SIGMAS,
    MISS_FADE,
    OPPOSITE_SIDES,
    SIDED_COSINES,
    UNDERCUT_SIGMAS,
)
from torch6d.kernels import _joint_stages as stages
from torch6d.kernels._blocks import entry
from torch6d.kernels._joint_room import (
    OFFSET,
    VALUE,
    Room,
    Sensor,
    absorb,
    along,
    link_of,
    range_offset,
    variance_between,
    whiten,
)
from torch6d.kernels._joint_state import add_row, copy, correct
from torch6d.kernels._launch import routine

Array = np.ndarray
CHOICE, REJECTED, LINK_NIS, WEIGHT, CONTRADICTS = range(5)


@routine
def update_from_pose(room: Room, sensor: Sensor, track: int, step: int, score: Array) -> None:
    if not entry(sensor.valid, track, step)[0]:
        return
    root, size = room.roots[0, 0], room.sizes[0, 0]
    stages.pose_information((entry(sensor.information, track, step), sensor.kinds), (room.information,))
    stages.information_root((room.information, sensor.precision), (root, size))
    stages.local((room.state.pose, entry(sensor.parameters, track, step)), (room.residual[1:], room.geometry))
    for axis in range(6):
        room.jacobian[axis + 1, axis] = 1.0
    whiten(room, root, int(size[1]))
    room.correction[:] = 0.0
    nis, log_det = absorb(room, int(size[1]), 1.0, -1, -1)
    score[0], score[1], score[2] = -(nis + log_det - size[0] + size[1] * LOG_2PI) / 2, nis, size[1]
    correct(room.state, room.correction)


@routine
def _read_path(room: Room, sensor: Sensor, track: int, step: int, link: int, candidate: int) -> None:
    path = link * room.sizes.shape[1] + candidate
    measured, root, size = (
        room.measured[link, candidate],
        room.roots[link, candidate],
        room.sizes[link, candidate],
    )
    size[1], root[0, 0] = 0.0, 0.0
    if not entry(sensor.valid, track, step)[path]:
        return
    parameters, information = (
        entry(sensor.parameters, track, step)[7 * path :],
        entry(sensor.information, track, step)[49 * path :],
    )
    directions = 0.0
    for axis in range(1, 7):
        directions += information[8 * axis]
    if directions > 0:
        stages.clean_path(
            (parameters, information, entry(sensor.kinds, track, step)[2 * path :]),
            (measured, room.information),
        )
        stages.information_root((room.information, sensor.precision), (root, size))
    elif information[0] > 0:  # a bare range is common, and needs none of that
        root[0] = 0.0
        measured[0], measured[1], root[0, 0] = parameters[0], np.nan, math.sqrt(information[0])
        size[0], size[1] = math.log(information[0]), 1.0


@routine
def _linearize(
    room: Room, sensor: Sensor, track: int, step: int, link: int, candidate: int, offset: float
) -> float:
    """Whitened rows for a path, against the link last predicted; give the squared error."""
    measured = room.measured[link, candidate]
    if math.isnan(measured[1]):
        room.residual[0] = measured[0] - room.predicted[0]
        copy(room.geometry[0], room.jacobian[0])
    else:
        kinds = entry(sensor.kinds, track, step)[2 * (link * room.sizes.shape[1] + candidate) :]
        stages.path_residual((measured, kinds, room.predicted, room.geometry), (room.residual, room.jacobian))
    room.residual[0] -= offset
    return whiten(room, room.roots[link, candidate], int(room.sizes[link, candidate, 1]))


@routine
def _innovation_size(room: Room, rank: int, clock: int, bias: int) -> tuple[float, float]:
    """The rows' NIS and log-determinant, by eliminating one at a time. Spoils the rows' values."""
    rows, spread, nis, determinant = room.rows, room.spread, 0.0, 1.0
    for i in range(rank):
        for j in range(i + 1):
            spread[i, j] = (i == j) + variance_between(rows[i], rows[j], room.prior, clock, bias)
    for k in range(rank):
        nis, determinant = nis + rows[k, VALUE] ** 2 / spread[k, k], determinant * spread[k, k]
        for i in range(k + 1, rank):
            factor = spread[i, k] / spread[k, k]
            rows[i, VALUE] -= factor * rows[k, VALUE]
            for j in range(k + 1, i + 1):
                spread[i, j] -= factor * spread[j, k]
    return nis, math.log(determinant)


@routine
def _range_variance(room: Room, sensor: Sensor, track: int, step: int, link: int, candidate: int) -> float:
    """Zero for a path without a range."""
    weight = entry(sensor.information, track, step)[49 * (link * room.sizes.shape[1] + candidate)]
    return 1 / weight if room.sizes[link, candidate, 1] > 0 and weight > 0 else 0.0


@routine
def _on_wrong_side(room: Room, sensor: Sensor, track: int, step: int, link: int, candidate: int) -> bool:
    kinds = entry(sensor.kinds, track, step)[2 * (link * room.sizes.shape[1] + candidate) :]
    for end in range(2):
        product = room.measured[link, candidate, 1 + 3 * end] * room.predicted[1 + 3 * end]
        if kinds[end] == SIDED_COSINES and product < OPPOSITE_SIDES:
            return True
    return False


@routine
def _associate(room: Room, sensor: Sensor, track: int, step: int, link: int, report: Array) -> float:
    """Choose a link's candidate and fill in its report; give the cost of a rejection."""
    candidates, clock = room.sizes.shape[1], sensor.clock_at
    anchor, panel, bias = link_of(sensor, track, step, link)
    for candidate in range(candidates):
        _read_path(room, sensor, track, step, link, candidate)
    stages.predict_link(
        (room.state.pose, sensor.anchors[anchor], sensor.panels[panel]), (room.predicted, room.geometry)
    )
    by_range = room.rows[0]
    copy(room.geometry[0], by_range)
    by_range[OFFSET] = 1.0
    predicted_variance = variance_between(by_range, by_range, room.prior, clock, bias)

    wrong_side, undercut, ranges, too_long = False, False, 0, 0
    best_cost, nearest, rejection_cost = np.inf, np.inf, 0.0
    for candidate in range(candidates):
        rank = int(room.sizes[link, candidate, 1])
        if rank == 0:
            continue
        _linearize(room, sensor, track, step, link, candidate, range_offset(room.state.mean, clock, bias))
        nis, log_det = _innovation_size(room, rank, clock, bias)
        volume, penalty = log_det - room.sizes[link, candidate, 0] + rank * LOG_2PI, 0.0
        variance = _range_variance(room, sensor, track, step, link, candidate)
        limit = sensor.gates[rank]
        if variance > 0:
            limit -= rank * math.log(1 + predicted_variance / variance)
            undercut |= room.residual[0] < -UNDERCUT_SIGMAS * math.sqrt(variance + predicted_variance)
            ranges, too_long = (
                ranges + 1,
                too_long + (room.residual[0] > BLOCKED_SIGMAS * math.sqrt(variance)),
            )
            for other in range(candidates):
                other_variance = _range_variance(room, sensor, track, step, link, other)
                gap = room.measured[link, candidate, 0] - room.measured[link, other, 0]
                if other_variance > 0 and gap > LONGER_SIGMAS * math.sqrt(variance + other_variance):
                    penalty = LONGER_PENALTY
        if nis <= max(limit, sensor.narrowest_gates[rank]) and nis + volume + penalty < best_cost:
            wrong_side = _on_wrong_side(room, sensor, track, step, link, candidate)
            best_cost, report[CHOICE], report[LINK_NIS] = nis + volume + penalty, candidate, nis
        if nis < nearest:
            nearest, rejection_cost = nis, sensor.gates[rank] + volume
            if sensor.clutter_density > 0:
                rejection_cost = -2 * math.log(sensor.clutter_density) * rank

    rejected = report[CHOICE] < 0 and nearest < np.inf
    report[CONTRADICTS] = wrong_side or undercut or (rejected and not 0 < ranges == too_long)
    if rejected:
        report[REJECTED], report[LINK_NIS] = 1.0, nearest
    return rejection_cost if rejected else 0.0


@routine
def _robust_loss(kind: int, squared: float, core: float) -> tuple[float, float]:
    ratio = squared / core
    if kind == 0 or ratio <= 1:
        return squared, 1.0
    if kind == 1:
        return core * (2 * math.sqrt(ratio) - 1), 1 / math.sqrt(ratio)
    return core * (1 + 2 * math.log((1 + ratio) / 2)), 2 / (1 + ratio)


@routine
def _to_correction_axes(room: Room, rank: int, clock: int, bias: int) -> None:
    """Turn rows about the last estimate into rows about the prediction."""
    for k in range(rank):
        row, turned = room.rows[k], room.spread[0, :6]
        turned[:] = 0.0
        for i in range(6):
            add_row(turned, row[i], room.state.by_pose[i])
        copy(turned, row)
        row[VALUE] += along(row, room.previous, clock, bias)


@routine
def update_from_paths(
    room: Room, sensor: Sensor, track: int, step: int, score: Array, reports: Array
) -> None:
    state, clock, rejections = room.state, sensor.clock_at, 0.0
    copy(state.covariance, room.prior)
    for link in range(len(reports)):
        rejections += _associate(room, sensor, track, step, link, reports[link])

    room.correction[:] = 0.0
    for iteration in range(sensor.max_iterations):
        copy(room.correction, room.previous)
        copy(room.prior, state.covariance)
        room.correction[:] = 0.0
        stages.retract((state.pose, room.previous), (room.pose, state.by_pose))
        cost, nis, dof = rejections, 0.0, 0
        for link in range(len(reports)):
            candidate = int(reports[link, CHOICE])
            if candidate < 0:
                continue
            anchor, panel, bias = link_of(sensor, track, step, link)
            rank = int(room.sizes[link, candidate, 1])
            stages.predict_link(
                (room.pose, sensor.anchors[anchor], sensor.panels[panel]), (room.predicted, room.geometry)
            )
            offset = range_offset(state.mean, clock, bias) + range_offset(room.previous, clock, bias)
            squared = _linearize(room, sensor, track, step, link, candidate, offset)
            squared = squared if iteration else reports[link, LINK_NIS]
            loss, weight = _robust_loss(sensor.loss, squared, sensor.cores[rank])
            _to_correction_axes(room, rank, clock, bias)
            link_nis, log_det = absorb(room, rank, weight, clock, bias)
            cost += log_det + loss - weight * squared - room.sizes[link, candidate, 0] + rank * LOG_2PI
            nis, dof, reports[link, WEIGHT] = nis + link_nis, dof + rank, weight
        score[0], score[1], score[2] = -(nis + cost) / 2, nis, dof
        moved = 0.0
        for axis in range(6):
            moved += (room.correction[axis] - room.previous[axis]) ** 2
        if not moved > sensor.tolerance**2:
            break
    correct(state, room.correction)


@routine
def count_misses(sensor: Sensor, track: int, step: int, reports: Array, missed: float) -> float:
    """The kernel's side of ``filters.Reacquire``."""
    used, agreeing, against, first_anchor, several = 0, 0, 0, -1, False
    for link in range(len(reports)):
        is_used, contradicts = reports[link, CHOICE] >= 0, reports[link, CONTRADICTS] > 0
        used, agreeing, against = (
            used + is_used,
            agreeing + (is_used and not contradicts),
            against + contradicts,
        )
        if reports[link, REJECTED]:
            anchor = link_of(sensor, track, step, link)[0]
            first_anchor, several = anchor, several or (first_anchor >= 0 and anchor != first_anchor)
    if against >= max(agreeing, 1) or (used == 0 and several):
        return missed + 1
    return 0.0 if agreeing else missed - min(max(missed, 0.0), MISS_FADE)
