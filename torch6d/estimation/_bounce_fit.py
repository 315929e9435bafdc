"""Least squares of a pose, a clock bias and a scatterer for each bounce to one epoch's labelled paths."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch6d._linalg import block_scale, diagonal, dot, eye, join, log_det_of_root, matvec, pivoted_root
from torch6d._record import pad_right
from torch6d._solve import Options, Solution, minimize
from torch6d.estimation._pose_fit import damped, damped_step, loss_and_weight
from torch6d.lie import _se3 as se3
from torch6d.radio._bounces import Bounce
from torch6d.radio._kinds import AZIMUTH, CHANNEL_BLOCKS, COSINES, ELEVATION
from torch6d.radio._nuisance import column_energy, project_out, remaining_information
from torch6d.radio._residuals import Paths, path_residual, predict_path

# A fit shrinks a leg to nothing when noise hides a bounce's extra length. Its slopes then mean nothing.
_COLLAPSED_M = 0.1
# How widely the range (m) and the direction vectors of a stray path are spread.
_STRAY_SPANS = (30.0,) + (2.0,) * 6

_Rows = TypeVar("_Rows", bound=tuple)


def rows_of(values: _Rows, index: Tensor) -> _Rows:
    """Index every field of a named tuple."""
    return type(values)(*(value[index] for value in values))


class Evidence(NamedTuple):
    """Measured paths ``[n, link, candidate]`` in float64, and what each can tell."""

    parameters: Tensor
    root: Tensor  # root @ root.mT is the information
    kind: Tensor
    anchor: Tensor  # [n, link, 1, 7]
    panel: Tensor  # [n, link, 1, 7]
    rank: Tensor  # how many values the path measures
    log_odds: Tensor  # for each value, −2 log of the chance that a stray path fits it by accident
    upright: Tensor  # whether a bounce is taken to be off a vertical surface, for want of elevations

    @classmethod
    def of(cls, paths: Paths, planar: bool) -> "Evidence":
        root, kept, _ = pivoted_root(paths.information, block_scale(paths.information, CHANNEL_BLOCKS))
        vertical = diagonal(paths.information)[..., 3::3] > 0
        has_elevation = (paths.kind == ELEVATION) | ((paths.kind != AZIMUTH) & vertical)
        rank, spans = kept.sum(-1).double(), root.new_tensor(_STRAY_SPANS)[:, None] / (2 * math.pi) ** 0.5
        return cls(
            paths.parameters.double(),
            root.double(),
            paths.kind,
            paths.anchor.double()[..., None, :],
            paths.panel.double()[..., None, :],
            rank,
            log_det_of_root((root.detach() * spans).double(), kept) / rank.clamp(min=1),
            ~has_elevation.any(-1) & planar,
        )

    @property
    def bounce_dof(self) -> Tensor:
        """What is left of ``rank`` once a scatterer has been placed."""
        return (self.rank - 3 + self.upright.double()).clamp(min=0)

    @property
    def range_weight(self) -> Tensor:
        return self.root[..., 0, :].square().sum(-1)


class Hypothesis(NamedTuple):
    """A pose, and what it takes each path for. A path that is neither direct nor bounced is left out."""

    pose: Tensor  # [n, 7]
    bias: Tensor  # [n]
    points: Tensor  # [n, link, candidate, 3]
    direct: Tensor  # [n, link, candidate]
    bounced: Tensor  # [n, link, candidate]

    def dof(self, paths: Evidence) -> Tensor:
        return paths.rank * self.direct + paths.bounce_dof * self.bounced

    def moved(self, step: Tensor, point_step: Tensor) -> "Hypothesis":
        pose = se3.retract(self.pose, step[..., :6])
        return self._replace(pose=pose, bias=self.bias + step[..., 6], points=self.points + point_step)


class Residuals(NamedTuple):
    """Whitened, ``[n, link, candidate, 7]``, with the slopes of what is predicted."""

    values: Tensor
    by_state: Tensor  # [..., 7, 7], by the pose's error and the clock bias
    by_point: Tensor  # [..., 7, 3]
    expected: Tensor  # the parameters, without the clock
    shortest_leg: Tensor  # [n, link, candidate] (m)

    @property
    def squared(self) -> Tensor:
        return dot(self.values, self.values)


class _Normal(NamedTuple):
    """The cost and its normal equations, in which each scatterer is coupled to the state alone."""

    cost: Tensor  # [n]
    hessian: Tensor  # [n, 7, 7]
    descent: Tensor  # [n, 7]
    point_hessian: Tensor  # [n, link, candidate, 3, 3]
    coupling: Tensor  # [n, link, candidate, 3, 7]
    point_descent: Tensor  # [n, link, candidate, 3]

    def steps(self, damping: Tensor) -> tuple[Tensor, Tensor]:
        own = damped(self.point_hessian, pad_right(damping, 2), (3,))
        solved = torch.linalg.solve_ex(
            own, torch.cat([self.coupling, self.point_descent[..., None]], -1)
        ).result
        taken = self.coupling.flatten(1, 3).mT @ solved.flatten(1, 3)
        hessian = damped(self.hessian, damping, (3, 3, 1)) - taken[..., :7]
        step = torch.linalg.solve_ex(hessian, self.descent - taken[..., 7]).result
        return step, solved[..., 7] - matvec(solved[..., :7], step[:, None, None])


def scatterers(paths: Evidence, guess: Hypothesis) -> Tensor:
    """The points; a vertical surface reflects at the height where the unfolded path is straight."""
    if not paths.upright.any():
        return guess.points
    ends = paths.anchor[..., :3], se3.compose(guess.pose[:, None, None], paths.panel)[..., :3]
    out, back = ((guess.points - end)[..., :2].norm(dim=-1, keepdim=True).clamp(min=1e-9) for end in ends)
    height = torch.lerp(ends[0][..., 2:], ends[1][..., 2:], out / (out + back))
    return torch.where(paths.upright[..., None], join([guess.points[..., :2], height], -1, 1), guess.points)


def residuals(paths: Evidence, guess: Hypothesis) -> Residuals:
    """Of every path that is not ``direct`` as a bounce."""
    pose, direct = guess.pose[:, None, None], guess.direct[..., None]
    line, line_slope = predict_path(pose, paths.anchor, paths.panel)
    panel = se3.compose(pose, paths.panel)
    bounce = Bounce.between(panel, scatterers(paths, guess), paths.anchor)
    by_panel, by_point = bounce.jacobians()
    by_pose = torch.where(direct[..., None], line_slope, by_panel @ se3.adjoint(se3.inverse(paths.panel)))
    movable = ~direct & ~(paths.upright[..., None] & (eye(3, pose)[2] > 0))
    geometry = join([by_pose, eye(7, pose)[:, :1], by_point * movable[..., None, :]], -1, 2)
    expected = torch.where(direct, line, bounce.parameters)
    simple = bool(((paths.kind >= COSINES).all(-1) | (paths.rank == 0)).all())
    values, slopes = path_residual(
        paths.parameters, paths.kind, expected, geometry, pad_right(guess.bias, 2), simple=simple
    )
    slopes = paths.root.mT @ slopes
    legs = [leg.parameters[..., 0] * leg.apart for leg in bounce]
    span = (panel - paths.anchor)[..., :3].norm(dim=-1)
    shortest = torch.where(guess.direct, span, torch.minimum(*legs))
    return Residuals(matvec(paths.root.mT, values), slopes[..., :7], slopes[..., 7:], expected, shortest)


def fit_points(paths: Evidence, guess: Hypothesis, iterations: int) -> tuple[Tensor, Tensor]:
    """The best points that Gauss-Newton visits with the pose held, and their squared residuals."""
    found = residuals(paths, guess)
    points, least = guess.points, found.squared
    for _ in range(iterations):
        slopes = found.by_point.mT
        step = damped_step(slopes @ slopes.mT, matvec(slopes, found.values), least.new_tensor(1e-6), (3,))
        guess = guess._replace(points=guess.points + step)
        found = residuals(paths, guess)
        better = found.squared < least
        points, least = torch.where(better[..., None], guess.points, points), least.fmin(found.squared)
    return points, least


class BounceFit(NamedTuple):
    loss: str
    free: Tensor  # [7], 1 for the axes of the pose and the clock that are estimated

    def losses(self, squared: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
        """Each path's loss and weight; both are 0 for one that is left out."""
        loss, weight = loss_and_weight(self.loss, squared, dof)
        return loss * (dof > 0), weight * (dof > 0)

    def fit(self, guess: Hypothesis, paths: Evidence) -> _Normal:
        found = residuals(paths, guess)
        loss, weight = self.losses(found.squared, guess.dof(paths))
        columns = torch.cat([found.by_state * self.free, found.by_point, found.values[..., None]], -1)
        gram = columns.mT @ (columns * pad_right(weight, 2))
        state, point = gram[..., :7, :].sum((1, 2)), gram[..., 7:10, :]
        return _Normal(
            loss.sum((1, 2)), state[..., :7], state[..., 10], point[..., 7:10], point[..., :7], point[..., 10]
        )

    def step(
        self, guess: Hypothesis, normal: _Normal, damping: Tensor, paths: Evidence
    ) -> tuple[Hypothesis, Tensor]:
        step, point_step = normal.steps(damping)
        predicted = dot(step, normal.descent) + dot(point_step, normal.point_descent).sum((1, 2))
        return guess.moved(step, point_step), predicted

    def descend(self, paths: Evidence, guess: Hypothesis, iterations: int, tolerance: float) -> Solution:
        options = Options(
            max_iterations=iterations, tolerance=tolerance, damping=1e-6, growth=20, least_damping=1e-13
        )
        return minimize(self, guess, options, data=paths)

    def with_gradients(self, paths: Evidence, guess: Hypothesis) -> Hypothesis:
        """The same minimum, with the gradients that the implicit function theorem gives it."""
        normal = self.fit(guess, paths)
        if not normal.descent.requires_grad:
            return guess
        deltas = [
            torch.zeros_like(descent, requires_grad=True)
            for descent in (normal.descent, normal.point_descent)
        ]
        perturbed = self.fit(guess.moved(*deltas), paths)

        def curvature(descent: Tensor, delta: Tensor) -> Tensor:
            rows = [
                torch.autograd.grad(part.sum(), delta, retain_graph=True)[0] for part in descent.unbind(-1)
            ]
            return -torch.stack(rows, -2)

        exact = normal._replace(
            hessian=curvature(perturbed.descent, deltas[0]) * self.free,
            descent=normal.descent - normal.descent.detach(),
            point_hessian=curvature(perturbed.point_descent, deltas[1]),
            coupling=curvature(perturbed.descent, deltas[1]).mT,
            point_descent=normal.point_descent - normal.point_descent.detach(),
        )
        return guess.moved(*exact.steps(torch.full_like(guess.bias, 1e-13)))

    def information(self, paths: Evidence, guess: Hypothesis) -> Tensor:
        """``[n, 6, 6]``, with the scatterers and the clock marginalised."""
        found, dof = residuals(paths, guess), guess.dof(paths)
        counts = (dof > 0) & (found.shortest_leg > _COLLAPSED_M)
        weight = torch.where(counts, self.losses(found.squared, dof)[1], 1.0).sqrt() * counts
        columns = found.by_state * self.free * pad_right(weight, 2)
        energy = column_energy(columns.detach()).sum((1, 2))
        scale = column_energy(found.by_point).sum(-1, keepdim=True)
        columns = project_out(columns, found.by_point, scale).flatten(1, 3)
        return remaining_information(
            project_out(columns[..., :6], columns[..., 6:], energy[..., 6:]), energy[..., :6]
        )
