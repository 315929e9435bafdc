"""The stages of the odometry filters. One that reads a user's input also returns the fault count."""

from typing import Any

import numpy as np

from torch6d._rules import LOG_2PI
from torch6d.kernels import _lie as lie
from torch6d.kernels._graph import Node, select
from torch6d.kernels._matrix import (
    Array,
    all_finite,
    choose,
    factorize,
    forward_solve,
    identity,
    inverse,
    is_positive,
    log_product,
    mirror_lower,
    pivoted_root,
    sandwich,
    solve,
    symmetrize,
    vector,
)
from torch6d.kernels._stage import MATRIX, SCALAR, SYMMETRIC, stage

POSE = 7
BELIEF = (POSE, SYMMETRIC)
# The linear filter around the prediction: correction, covariance, and [log-likelihood, NIS, dof].
LINEAR = (6, SYMMETRIC, 3)
# One source of the fusion: its pose as the prediction sees it, and its information.
TERM = (POSE, SYMMETRIC)
NORMAL_EQUATIONS = (SYMMETRIC, 6)
# What the inputs' precision allows: semi-definite slack, rank threshold, and floor of a block's scale.
PRECISION = 3
_ZERO = identity(6)[0] * 0.0

Parts = tuple[Any, ...]


def _count(faults: Node, good: Node) -> Node:
    return select(good, faults, 1.0)


@stage(POSE, MATRIX, PRECISION, SCALAR)
def read_prior(pose: Array, covariance: Array, precision: Array, faults: Node) -> Parts:
    good = lie.is_pose(pose) & is_positive(covariance, precision[0], allow_singular=0)
    return (lie.normalize(pose), symmetrize(covariance)), _count(faults, good)


@stage(MATRIX, PRECISION, SCALAR)
def read_noise(noise: Array, precision: Array, faults: Node) -> Parts:
    return symmetrize(noise), _count(faults, is_positive(noise, precision[0], allow_singular=1))


@stage(BELIEF, POSE, SYMMETRIC, SCALAR)
def predict(belief: Parts, increment: Array, noise: Array, faults: Node) -> Parts:
    step = lie.normalize(increment)
    pose = lie.compose(belief[0], step)
    covariance = sandwich(lie.inverse_adjoint(step), belief[1]) + noise
    linear = (_ZERO, covariance, _ZERO[:3])
    return pose, linear, _count(faults, lie.is_pose(increment))


def _relative_pose(predicted: Array, measured: Array, valid: Node) -> Array:
    return lie.between(predicted, lie.normalize(choose(valid > 0, measured, predicted)))


@stage(POSE, POSE, SCALAR, SCALAR)
def innovate(predicted: Array, measured: Array, valid: Node, faults: Node) -> Parts:
    innovation = lie.log(_relative_pose(predicted, measured, valid))
    return innovation, _count(faults, lie.is_pose(measured) | ~(valid > 0))


def _score(nis: Node, log_determinant: Node, rank: Any) -> Array:
    return vector(-0.5 * (nis + log_determinant + rank * LOG_2PI), nis, rank)


@stage(MATRIX, SCALAR, SCALAR, PRECISION, SCALAR)
def check_matrix(raw: Array, valid: Node, is_information: Node, precision: Array, faults: Node) -> Parts:
    return (_count(faults, is_positive(raw, precision[0], allow_singular=is_information) | ~(valid > 0)),)


@stage(LINEAR, 6, MATRIX, SCALAR)
def absorb_covariance(linear: Parts, innovation: Array, raw: Array, valid: Node) -> Parts:
    correction, covariance, score = linear
    noise = choose(valid > 0, symmetrize(raw), identity(6))
    lower, pivots = factorize(covariance + noise)
    surprise = forward_solve(lower, innovation - correction)
    gain_root = forward_solve(lower, covariance).T / pivots
    # P (P+S)⁻¹ S equals (I−K) P, and does not cancel when S is far below P.
    updated = (
        correction + gain_root @ surprise,
        mirror_lower(gain_root @ forward_solve(lower, noise)),
        score + _score(surprise / pivots @ surprise, log_product(pivots), 6.0),
    )
    return (choose(valid > 0, updated, linear),)


def _masked_information(raw: Array, valid: Node) -> Array:
    return choose(valid > 0, symmetrize(raw), identity(6) * 0.0)


@stage(LINEAR, 6, MATRIX, SCALAR, PRECISION)
def absorb_information(linear: Parts, innovation: Array, raw: Array, valid: Node, precision: Array) -> Parts:
    correction, covariance, score = linear
    information, prior = _masked_information(raw, valid), inverse(covariance)
    total, surprise = prior + information, innovation - correction
    step = solve(total, information @ surprise)
    nis = step @ prior @ step + (surprise - step) @ information @ (surprise - step)
    _, log_det_information, rank = pivoted_root(information, precision)
    log_determinant = log_product(factorize(covariance)[1] * factorize(total)[1]) - log_det_information
    updated = (correction + step, inverse(total), score + _score(nis, log_determinant, rank))
    return (choose(valid > 0, updated, linear),)


@stage(POSE, LINEAR)
def reset(predicted: Array, linear: Parts) -> Parts:
    correction, covariance, score = linear
    pose = lie.normalize(lie.compose(predicted, lie.exp(correction)))
    return (pose, sandwich(lie.right_jacobian(correction), covariance)), score


@stage(BELIEF, 3, SCALAR)
def write_belief(belief: Parts, score: Array, faults: Node) -> Parts:
    pose, covariance = belief
    good = all_finite(vector(*pose, *covariance.diagonal(), *score))
    return pose, covariance.ravel(), _count(faults, good)


@stage(LINEAR)
def prediction_term(linear: Parts) -> Parts:
    return ((lie.IDENTITY, inverse(linear[1])),)


@stage(POSE, POSE, MATRIX, SCALAR)
def covariance_term(predicted: Array, measured: Array, raw: Array, valid: Node) -> Parts:
    information = inverse(choose(valid > 0, symmetrize(raw), identity(6)))
    return ((_relative_pose(predicted, measured, valid), choose(valid > 0, information, 0.0)),)


@stage(POSE, POSE, MATRIX, SCALAR)
def information_term(predicted: Array, measured: Array, raw: Array, valid: Node) -> Parts:
    return ((_relative_pose(predicted, measured, valid), _masked_information(raw, valid)),)


def linearize(estimate: Array, term: Parts) -> tuple[Array, Array]:
    """``AᵀC⁻¹A`` and ``AᵀC⁻¹h`` of one source."""
    residual = lie.log(lie.between(estimate, term[0]))
    slope = lie.left_jacobian_inverse(residual)
    weighted = slope.T @ term[1]
    return mirror_lower(weighted @ slope), weighted @ residual


@stage(POSE, TERM, NORMAL_EQUATIONS)
def add_term(estimate: Array, term: Parts, normal: Parts) -> Parts:
    hessian, pull = linearize(estimate, term)
    return ((normal[0] + hessian, normal[1] + pull),)


@stage(SCALAR)
def start_fusion(_: Node) -> Parts:
    return lie.IDENTITY, np.zeros(2).astype(object)


@stage(POSE, NORMAL_EQUATIONS, 2, SCALAR)
def gauss_newton_step(estimate: Array, normal: Parts, progress: Array, tolerance: Node) -> Parts:
    """``progress`` is [converged, iterations]. A converged lane stands still while its mates go on."""
    step = solve(*normal)
    converged = ~(step @ step > tolerance * tolerance) & (progress[1] > 0)
    moved = lie.normalize(lie.compose(estimate, lie.exp(step)))
    advanced = vector(select(converged, 1.0, 0.0), progress[1] + 1)
    return choose(progress[0] > 0, (estimate, progress), (moved, advanced))


@stage(POSE, POSE, NORMAL_EQUATIONS, LINEAR)
def finish_fusion(predicted: Array, estimate: Array, normal: Parts, linear: Parts) -> Parts:
    return (lie.normalize(lie.compose(predicted, estimate)), inverse(normal[0])), linear[2]
