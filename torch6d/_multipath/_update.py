"""The Kalman update from one path, under a label for each hypothesis."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import LOG_2PI, cholesky, diagonal, dot, log_det, matvec, whiten
from torch6d._multipath._memory import Labels, Memory
from torch6d._multipath._paths import Path
from torch6d._multipath._state import CLOCK_STATE, WAVEFRONT_STATES, State
from torch6d._multipath._wavefronts import (
    CLOCK,
    COLUMNS,
    DIRECT,
    KNOWN,
    SINGLE,
    SIZE,
    STRAY,
    WAVEFRONT,
    Device,
    front_at,
    linearize,
    new_wavefront,
)

# New paths spread evenly over this much range (m), and of each azimuth and elevation (rad).
_SPREADS = 20.0, 2 * math.pi, 1.0, 2 * math.pi, 1.0
# A new wavefront's length and angles have standard deviations so wide that the path alone sets them …
_OPEN_STD = 3000.0, 30.0, 30.0
# … but for an elevation that is not measured.
_ELEVATION_STD = 0.1
# Of the rate (m/s) in a world at rest.
_LEAST_RATE_STD = 1e-5
# How much the variance of a reflection's departure exceeds the stated one.
_DEPARTURE_EXCESS = 2.0
# A known wavefront is tried only if its length fits to this many standard deviations.
_GATE_SIGMAS = 6.0


def within_reach(state: State, memory: Memory, device: Device, path: Path) -> Tensor:
    """``[n, slot]``: a coarse gate on each wavefront's length, which saves most of the work."""
    offset, variances = device.event(path)[:, None] - memory.origin, diagonal(state.covariance)
    lengths = front_at(state.wavefronts, offset).length + device.clock[:, None]
    variance = variances[:, :3].sum(-1) + variances[:, 3:6].sum(-1) * dot(path.panel, path.panel)
    variance = variance + variances[:, CLOCK_STATE] * state.has_clock + 1 / path.whitener[:, 0].square().sum()
    by_rate = variances[:, -WAVEFRONT_STATES:][:, SIZE - 1 :: SIZE] * offset[..., 3].square()
    return (lengths - path.targets[0]).square() <= _GATE_SIGMAS**2 * (variance[:, None] + by_rate)


class Trial(NamedTuple):
    """What a label says of a path, before the update; each ``[n, ...]``."""

    kind: Tensor
    wavefront: Tensor
    origin: Tensor
    departure: Tensor
    fresh: Tensor  # [12], the variance of states that start anew, and zero for the rest
    noise: Tensor  # [rank], the variance of each whitened number

    def take(self, rows: Tensor) -> "Trial":
        return Trial(*(part[rows] for part in self))

    def linearize(self, path: Path, device: Device, has_clock: bool) -> tuple[Tensor, Tensor]:
        residual, jacobian = linearize(path, device, *self[:4])
        jacobian[..., CLOCK] *= has_clock
        return residual, jacobian


def trials(state: State, memory: Memory, device: Device, path: Path, rows: Tensor, labels: Labels) -> Trial:
    is_new, event = (labels.kind >= SINGLE)[:, None], device.event(path)[rows]
    new, curvature_std = new_wavefront(path, device)
    fresh = new.new_zeros(len(rows), COLUMNS)
    fresh[:, 7:10] = new.new_tensor(
        [*_OPEN_STD[:2], _OPEN_STD[2] if path.has_arrival_elevation else _ELEVATION_STD]
    )
    speed = (state.mean[:, 6:9].square() + diagonal(state.covariance)[:, 6:9]).sum(-1).sqrt()
    moves = memory.reflectors_move
    fresh[:, 10] = (curvature_std + moves * new[:, 3])[rows]
    fresh[:, 11] = (_LEAST_RATE_STD + moves * speed)[rows]
    wavefront = torch.where(is_new, new[rows], state.wavefronts[rows, labels.slot])

    # A mirror swings the departure as the receiver moves, in a way that the wavefront does not say.
    swing = (event - memory.heard_at[rows, labels.slot])[:, :3].norm(dim=-1) / wavefront[:, 0].clamp(min=1)
    of_departure = path.whitener[:, 1:3].square().sum(-1)
    excess = (_DEPARTURE_EXCESS - 1) * (of_departure > 0) * (labels.kind != DIRECT)[:, None]
    return Trial(
        labels.kind,
        wavefront,
        torch.where(is_new, event, memory.origin[rows, labels.slot]),
        torch.where(is_new, path.frames[0, 0], memory.departure[rows, labels.slot]),
        fresh.square() * is_new,
        1 + excess + (swing.square() * (labels.kind == KNOWN))[:, None] * of_departure,
    )


class Fit(NamedTuple):
    """Each ``[n, ...]``."""

    log_density: Tensor
    nis: Tensor
    excess: Tensor  # the measured range less the predicted one, in its standard deviations
    step: Tensor  # [12], the update by one linearisation


def fit(state: State, device: Device, path: Path, rows: Tensor, slot: Tensor, trial: Trial) -> Fit:
    residual, jacobian = trial.linearize(path, device.take(rows), state.has_clock)
    size, columns, old = state.mean.shape[-1], state.columns(slot), (trial.fresh == 0)[:, None]
    covariance = state.covariance.take(
        ((rows[:, None] * size + columns) * size)[..., None] + columns[:, None]
    )
    by_state = ((jacobian * old) @ covariance) * old + jacobian * trial.fresh[:, None]
    factor = cholesky(by_state @ jacobian.mT + torch.diag_embed(trial.noise))
    white, gain_root = whiten(factor, torch.cat([residual[..., None], by_state], -1)).tensor_split([1], -1)
    nis = white.square().sum((1, 2))
    peak = (torch.logdet(path.whitener @ path.whitener.mT) - len(path.whitener) * LOG_2PI) / 2
    density = peak - (nis + log_det(factor)) / 2

    # For what is new, the even spread takes the place of the wide Gaussian.
    widths = zip(path.measured, _SPREADS, (_OPEN_STD[0], 0, 0, *_OPEN_STD[1:]), strict=True)
    to_even = sum(math.log(std / spread) + LOG_2PI / 2 for known, spread, std in widths if known and std)
    even = -sum(math.log(spread) for known, spread in zip(path.measured, _SPREADS, strict=True) if known)
    density = torch.where(trial.kind == STRAY, even, density + to_even * (trial.kind == SINGLE))
    return Fit(density, nis, white[:, 0, 0], (white * gain_root).sum(1))


def absorb_(state: State, path: Path, slot: Tensor, trial: Trial, step: Tensor) -> None:
    """Update each hypothesis in place, linearised anew where the ``step`` of its fit leads."""
    mean, covariance, columns = state.mean, state.covariance, state.columns(slot)
    if len(new := (trial.kind >= SINGLE).nonzero()):
        places = columns[new[:, 0], WAVEFRONT]
        covariance[new, places], covariance[new, :, places] = 0.0, 0.0
        covariance[new, places, places] = trial.fresh[new[:, 0], WAVEFRONT]
        mean[new, places] = trial.wavefront[new[:, 0]]

    local = mean.gather(1, columns) + step
    moved = trial._replace(wavefront=local[:, WAVEFRONT])
    residual, jacobian = moved.linearize(path, state.device(local), state.has_clock)
    by_state = jacobian @ covariance.gather(1, columns[..., None].expand(-1, -1, mean.shape[-1]))
    spread = by_state.gather(2, columns[:, None].expand_as(jacobian)) @ jacobian.mT
    factor, innovation = cholesky(spread + torch.diag_embed(trial.noise)), residual + matvec(jacobian, step)
    white, gain_root = whiten(factor, torch.cat([innovation[..., None], by_state], -1)).tensor_split([1], -1)
    mean += (white * gain_root).sum(1)
    covariance.baddbmm_(gain_root.mT, gain_root, alpha=-1)
