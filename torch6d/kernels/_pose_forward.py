"""The forward time loop of the odometry filters. Arrays are ``[track, step, number]``."""

import numpy as np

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
    store_pair,
    store_pose,
    store_scalar,
    store_triple,
)
from torch6d.kernels._euler_stages import enter_euler, innovate_euler, leave_euler
from torch6d.kernels._launch import Kernel
from torch6d.kernels._stage import LANES

Array = np.ndarray
ERROR_STATE, FUSION, EULER = range(3)


@Kernel
def pose_forward(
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
    is_information: Array,
    precisions: Array,
    method: int,
    tolerance: float,
    max_iterations: int,
    poses: Array,
    covariances: Array,
    scores: Array,
    track_faults: Array,
) -> None:
    """Measurements lie side by side in the last axis."""
    pose, matrix, valid, faults = new_block(), new_block(), new_block(), new_block()
    belief, noise, predicted, linear = new_block(), new_block(), new_block(), new_block()
    innovation, score, precision = new_block(), new_block(), new_block()
    estimate, normal, progress, limit = new_block(), new_block(), new_block(), new_block()
    yes, no = new_block(), new_block()
    count = len(is_information)
    fill(yes, 1.0)
    fill(no, 0.0)
    fill(limit, tolerance)
    load_triple(precisions, 0, 0, 0, precision)

    for track in range(first, last, LANES):
        fill(faults, 0.0)
        load_pose(prior_pose, track, 0, 0, pose)
        load_matrix(prior_covariance, track, 0, 0, matrix)
        stages.read_prior((pose, matrix, precision, faults), (belief, faults))

        for step in range(poses.shape[1]):
            if step < noises.shape[1]:
                load_matrix(noises, track, step, 0, matrix)
                stages.read_noise((matrix, precision, faults), (noise, faults))
            load_pose(increments, track, step, 0, pose)
            stages.predict((belief, pose, noise, faults), (predicted, linear, faults))
            if method == FUSION:
                stages.prediction_term((linear,), (block_at(room, count),))
            elif method == EULER:
                enter_euler((predicted, linear), (estimate, linear))

            for source in range(count):
                load_pose(measured_poses, track, step, 7 * source, pose)
                load_matrix(matrices, track, step, 36 * source, matrix)
                load_scalar(valids, track, step, source, valid)
                form = yes if is_information[source] else no
                stages.check_matrix((matrix, valid, form, precision, faults), (faults,))
                stages.innovate((predicted, pose, valid, faults), (innovation, faults))
                if method == EULER:
                    innovate_euler((estimate, pose, matrix, valid, form), (innovation, matrix))
                if is_information[source]:
                    stages.absorb_information((linear, innovation, matrix, valid, precision), (linear,))
                else:
                    stages.absorb_covariance((linear, innovation, matrix, valid), (linear,))
                if method == FUSION and is_information[source]:
                    stages.information_term((predicted, pose, matrix, valid), (block_at(room, source),))
                elif method == FUSION:
                    stages.covariance_term((predicted, pose, matrix, valid), (block_at(room, source),))

            if method == EULER:
                leave_euler((estimate, linear), (belief, score))
            elif method == FUSION:
                stages.start_fusion((limit,), (estimate, progress))
                for iteration in range(max_iterations + 1):
                    fill(normal, 0.0)
                    for source in range(count + 1):
                        stages.add_term((estimate, block_at(room, source), normal), (normal,))
                    converged = 0.0
                    for lane in range(LANES):
                        converged += progress[lane]
                    if converged == LANES or iteration == max_iterations:
                        break
                    stages.gauss_newton_step((estimate, normal, progress, limit), (estimate, progress))
                stages.finish_fusion((predicted, estimate, normal, linear), (belief, score))
                store_pair(scores, track, step, 3, progress)
            else:
                stages.reset((predicted, linear), (belief, score))

            stages.write_belief((belief, score, faults), (pose, matrix, faults))
            store_pose(poses, track, step, 0, pose)
            store_matrix(covariances, track, step, 0, matrix)
            store_triple(scores, track, step, 0, score)
        store_scalar(track_faults, track, 0, 0, faults)
