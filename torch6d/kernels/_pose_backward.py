"""The backward time loop of the odometry filters. Each step is recomputed from the belief before it."""

import numpy as np

from torch6d.kernels import _lie as lie
from torch6d.kernels import _pose_stages as stages
from torch6d.kernels._blocks import (
    block_at,
    fill,
    load_matrix,
    load_pose,
    load_scalar,
    load_triple,
    new_block,
    store_matrix,
    store_pose,
)
from torch6d.kernels._graph import gradient
from torch6d.kernels._launch import Kernel
from torch6d.kernels._matrix import Array, mirror_lower, solve, symmetrize, vector
from torch6d.kernels._pose_forward import FUSION
from torch6d.kernels._pose_stages import NORMAL_EQUATIONS, POSE, TERM, Parts
from torch6d.kernels._stage import LANES, MATRIX, SYMMETRIC, pullback, stage

# What is kept of each measurement while a step is unwound, as places among its blocks.
BLOCKS_FOR_SOURCE = 6
_POSE, _MATRIX, _VALID, _INNOVATION, _LINEAR, _TERM = range(BLOCKS_FOR_SOURCE)


@stage(POSE, MATRIX)
def resume(pose: Array, covariance: Array) -> Parts:
    return ((lie.normalize(pose), symmetrize(covariance)),)


@stage(POSE, POSE)
def recover_estimate(predicted: Array, fused: Array) -> Parts:
    return (lie.normalize(lie.between(predicted, fused)),)


@stage(POSE, TERM, SYMMETRIC)
def add_curvature(estimate: Array, term: Parts, curvature: Array) -> Parts:
    """The cost's true Hessian, which Gauss-Newton only approximates. Its sum is symmetric at the minimum."""
    pulls = stages.linearize(estimate, term)[1]
    rows = [
        lie.tangent_gradient(estimate, vector(*gradient([pull], [-1.0], list(estimate)))) for pull in pulls
    ]
    return (curvature + mirror_lower(np.array(rows)),)


@stage(POSE, POSE, SYMMETRIC, NORMAL_EQUATIONS)
def through_minimum(estimate: Array, by_estimate: Array, curvature: Array, by_normal: Parts) -> Parts:
    """The implicit function theorem: the estimate's gradient becomes one by the pull, which is held at zero."""
    return ((by_normal[0], solve(curvature, lie.tangent_gradient(estimate, by_estimate))),)


resume_back = pullback(resume, inputs=2)
read_noise_back = pullback(stages.read_noise, inputs=1)
predict_back = pullback(stages.predict, inputs=3, outputs=2, adding=(2,))
innovate_back = pullback(stages.innovate, inputs=2, adding=(0,))
absorb_covariance_back = pullback(stages.absorb_covariance, inputs=3)
absorb_information_back = pullback(stages.absorb_information, inputs=3)
reset_back = pullback(stages.reset, inputs=2, outputs=2)
write_belief_back = pullback(stages.write_belief, inputs=1, outputs=2, adding=(0,))
prediction_term_back = pullback(stages.prediction_term, inputs=1, adding=(0,))
covariance_term_back = pullback(stages.covariance_term, inputs=3, adding=(0, 1, 2))
information_term_back = pullback(stages.information_term, inputs=3, adding=(0, 1, 2))
add_term_back = pullback(stages.add_term, inputs=2, adding=(0,))
finish_fusion_back = pullback(stages.finish_fusion, inputs=4, outputs=2)


@Kernel
def pose_backward(
    first: int,
    last: int,
    room: Array,
    prior_pose: Array,
    prior_covariance: Array,
    increments: Array,
    noises: Array,
    measured_poses: Array,
    matrices: Array,
    valids: Array,
    poses: Array,
    covariances: Array,
    by_poses: Array,
    by_covariances: Array,
    by_scores: Array,
    is_information: Array,
    precisions: Array,
    method: int,
    by_prior_pose: Array,
    by_prior_covariance: Array,
    by_increments: Array,
    by_noises: Array,
    by_measured_poses: Array,
    by_matrices: Array,
) -> None:
    """``by_x`` is the gradient by ``x``. One that is not wanted has no steps, and is not stored."""
    pose, matrix, increment, noise, unused = new_block(), new_block(), new_block(), new_block(), new_block()
    belief, predicted, precision, estimate = new_block(), new_block(), new_block(), new_block()
    normal, curvature, by_pose, by_matrix = new_block(), new_block(), new_block(), new_block()
    by_score, by_belief, by_predicted, by_linear = new_block(), new_block(), new_block(), new_block()
    by_noise, by_innovation, by_estimate, by_normal, by_term = (
        new_block(),
        new_block(),
        new_block(),
        new_block(),
        new_block(),
    )
    count = len(is_information)
    end = (
        BLOCKS_FOR_SOURCE * count
    )  # the blocks after the last source: the final state, the prediction's term
    load_triple(precisions, 0, 0, 0, precision)
    fill(unused, 0.0)

    for track in range(first, last, LANES):
        fill(by_belief, 0.0)
        fill(by_noise, 0.0)
        for step in range(poses.shape[1] - 1, -1, -1):
            load_pose(poses if step else prior_pose, track, max(step - 1, 0), 0, pose)
            load_matrix(covariances if step else prior_covariance, track, max(step - 1, 0), 0, matrix)
            resume((pose, matrix), (belief,))
            if noises.shape[1] > 1 or step == poses.shape[1] - 1:
                load_matrix(noises, track, step, 0, matrix)
                stages.read_noise((matrix, precision, unused), (noise, unused))
            load_pose(increments, track, step, 0, increment)
            stages.predict((belief, increment, noise, unused), (predicted, block_at(room, _LINEAR), unused))
            for source in range(count):
                at = BLOCKS_FOR_SOURCE * source
                measured, raw, valid = (
                    block_at(room, at + _POSE),
                    block_at(room, at + _MATRIX),
                    block_at(room, at + _VALID),
                )
                innovation, linear = block_at(room, at + _INNOVATION), block_at(room, at + _LINEAR)
                after, term = block_at(room, at + BLOCKS_FOR_SOURCE + _LINEAR), block_at(room, at + _TERM)
                load_pose(measured_poses, track, step, 7 * source, measured)
                load_matrix(matrices, track, step, 36 * source, raw)
                load_scalar(valids, track, step, source, valid)
                stages.innovate((predicted, measured, valid, unused), (innovation, unused))
                if is_information[source]:
                    stages.absorb_information((linear, innovation, raw, valid, precision), (after,))
                else:
                    stages.absorb_covariance((linear, innovation, raw, valid), (after,))
                if method == FUSION and is_information[source]:
                    stages.information_term((predicted, measured, raw, valid), (term,))
                elif method == FUSION:
                    stages.covariance_term((predicted, measured, raw, valid), (term,))

            load_pose(by_poses, track, step, 0, by_pose)
            load_matrix(by_covariances, track, step, 0, by_matrix)
            load_triple(by_scores, track, step, 0, by_score)
            write_belief_back((belief, unused, unused, by_pose, by_matrix), (by_belief,))
            final = block_at(room, end + _LINEAR)
            if method == FUSION:
                stages.prediction_term((block_at(room, _LINEAR),), (block_at(room, end + _TERM),))
                load_pose(poses, track, step, 0, pose)
                recover_estimate((predicted, pose), (estimate,))
                fill(normal, 0.0)
                fill(curvature, 0.0)
                for at in range(_TERM, end + BLOCKS_FOR_SOURCE, BLOCKS_FOR_SOURCE):
                    stages.add_term((estimate, block_at(room, at), normal), (normal,))
                    add_curvature((estimate, block_at(room, at), curvature), (curvature,))
                finish_fusion_back(
                    (predicted, estimate, normal, final, by_belief, by_score),
                    (by_predicted, by_estimate, by_normal, by_linear),
                )
                for at in range(_TERM, end + BLOCKS_FOR_SOURCE, BLOCKS_FOR_SOURCE):
                    add_term_back((estimate, block_at(room, at), normal, by_normal), (by_estimate, by_term))
                through_minimum((estimate, by_estimate, curvature, by_normal), (by_normal,))
            else:
                reset_back((predicted, final, by_belief, by_score), (by_predicted, by_linear))

            for source in range(count - 1, -1, -1):
                at = BLOCKS_FOR_SOURCE * source
                measured, raw, valid = (
                    block_at(room, at + _POSE),
                    block_at(room, at + _MATRIX),
                    block_at(room, at + _VALID),
                )
                given = (block_at(room, at + _LINEAR), block_at(room, at + _INNOVATION), raw, valid)
                if is_information[source]:
                    absorb_information_back(
                        (*given, precision, by_linear), (by_linear, by_innovation, by_matrix)
                    )
                else:
                    absorb_covariance_back((*given, by_linear), (by_linear, by_innovation, by_matrix))
                innovate_back((predicted, measured, valid, unused, by_innovation), (by_predicted, by_pose))
                if method == FUSION:
                    add_term_back(
                        (estimate, block_at(room, at + _TERM), normal, by_normal), (by_estimate, by_term)
                    )
                    if is_information[source]:
                        information_term_back(
                            (predicted, measured, raw, valid, by_term), (by_predicted, by_pose, by_matrix)
                        )
                    else:
                        covariance_term_back(
                            (predicted, measured, raw, valid, by_term), (by_predicted, by_pose, by_matrix)
                        )
                if by_measured_poses.shape[1]:
                    store_pose(by_measured_poses, track, step, 7 * source, by_pose)
                if by_matrices.shape[1]:
                    store_matrix(by_matrices, track, step, 36 * source, by_matrix)
            if method == FUSION:
                add_term_back(
                    (estimate, block_at(room, end + _TERM), normal, by_normal), (by_estimate, by_term)
                )
                prediction_term_back((block_at(room, _LINEAR), by_term), (by_linear,))

            predict_back(
                (belief, increment, noise, unused, by_predicted, by_linear), (by_belief, by_pose, by_noise)
            )
            if by_increments.shape[1]:
                store_pose(by_increments, track, step, 0, by_pose)
            if step < by_noises.shape[1]:  # a noise that all steps share has gathered all their gradients
                read_noise_back((matrix, precision, unused, by_noise), (by_matrix,))
                store_matrix(by_noises, track, step, 0, by_matrix)
                fill(by_noise, 0.0)

        load_pose(prior_pose, track, 0, 0, pose)
        resume_back((pose, matrix, by_belief), (by_pose, by_matrix))
        store_pose(by_prior_pose, track, 0, 0, by_pose)
        store_matrix(by_prior_covariance, track, 0, 0, by_matrix)
