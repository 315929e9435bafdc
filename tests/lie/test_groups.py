import math

import pypose as pp
import pytest
import torch
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from tests.support import close, eye, randn, same_pose, tensor
from torch6d import lie

ANGLES = [
    0,
    1e-12,
    1e-7,
    1e-4,
    1e-2,
    0.063,
    0.064,
    0.4,
    0.41,
    0.499,
    0.501,
    0.99,
    1.01,
    1.3,
    2.5,
    math.pi - 1e-4,
]
DTYPES = [(torch.float64, 1e-12), (torch.float32, 4e-6)]


def twist_at(angle):
    return torch.cat([randn(3), angle * torch.nn.functional.normalize(randn(3), dim=0)])


def hat(v):
    return torch.linalg.cross(eye(3), v.expand(3, 3))


def matrix_exp(twist):
    top = torch.cat([hat(twist[3:]), twist[:3, None]], 1)
    return torch.linalg.matrix_exp(torch.cat([top, torch.zeros(1, 4)]))


def series_jacobian(twist):
    """The sum of adⁿ/(n+1)!."""
    small = torch.kron(eye(2), hat(twist[3:])) + torch.kron(tensor([[0, 1], [0, 0]]), hat(twist[:3]))
    return sum(torch.linalg.matrix_power(small, n) / float(math.factorial(n + 1)) for n in range(40))


@pytest.mark.parametrize(("dtype", "tolerance"), DTYPES)
@pytest.mark.parametrize("angle", ANGLES)
def test_values_and_gradients_from_zero_to_pi(angle, dtype, tolerance):
    twist = twist_at(angle).to(dtype)
    exact = twist.double()
    jacobian = torch.autograd.functional.jacobian
    close(lie.exp(twist).matrix(), matrix_exp(exact), tolerance)
    close(lie.log(lie.exp(twist)), exact, tolerance)
    close(jacobian(lambda x: lie.exp(x).matrix(), twist), jacobian(matrix_exp, exact), 10 * tolerance)
    close(jacobian(lambda x: lie.log(lie.exp(x)), twist), eye(), 10 * tolerance)
    for ours, truth in (
        (lie.left_jacobian, series_jacobian),
        (lie.right_jacobian, lambda x: series_jacobian(-x)),
        (lie.left_jacobian_inverse, lambda x: series_jacobian(x).inverse()),
        (lie.right_jacobian_inverse, lambda x: series_jacobian(-x).inverse()),
    ):
        close(ours(twist), truth(exact), tolerance)
        close(ours(twist[3:]), truth(exact)[3:, 3:], tolerance)
        close(jacobian(ours, twist), jacobian(truth, exact), 10 * tolerance)


def test_log_at_exactly_pi():
    quaternion = tensor([0.6, 0, 0.8, 0]).requires_grad_()
    vector = lie.log(lie.to_pypose(quaternion))
    close(vector, tensor([0.6, 0, 0.8]) * math.pi)
    assert torch.autograd.grad(vector.sum(), quaternion)[0].isfinite().all()


def test_adjoint_moves_a_twist_across_a_pose():
    pose, twist = lie.exp(randn(6)), randn(6)
    close(pose.matrix() @ matrix_exp(twist), matrix_exp(lie.adjoint(pose) @ twist) @ pose.matrix())


def test_euler_angles_match_scipy_even_at_gimbal_lock():
    angles = torch.cat([randn(20, 3), tensor([[0.3, math.pi / 2, -0.2], [1, -math.pi / 2, 2]])])
    pose = lie.pose_from_euler(randn(22, 3), angles)
    expected = Rotation.from_euler("ZYX", angles).as_matrix()
    close(pose.matrix()[:, :3, :3], expected)
    close(tensor(Rotation.from_euler("ZYX", lie.euler_angles(pose)).as_matrix()), expected)


@pytest.mark.parametrize("algebra", [pp.se3, pp.so3])
def test_gradients_cross_the_boundary_both_ways(algebra):
    size = 6 if algebra is pp.se3 else 3
    other, point = algebra(randn(size)).Exp(), randn(2, size).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: lie.from_pypose(other * algebra(x).Exp()), point)
    assert torch.autograd.gradcheck(lambda x: (lie.exp(x) * other).Log().tensor(), point)
    assert torch.autograd.gradgradcheck(lambda x: lie.from_pypose(lie.exp(x)) ** 2, point)


def test_the_papers_kinematics_and_error_convention():
    pose, v, w, dt = lie.exp(randn(8, 6)), randn(3), randn(3), 0.5
    step = eye(4)
    step[:3, :3], step[:3, 3] = tensor(expm(dt * hat(w).numpy())), dt * v
    increment = lie.from_paper_velocity(v, w, dt)
    same_pose(lie.from_paper_state(step @ lie.to_paper_state(pose)), lie.retract(pose, lie.log(increment)))
    close(torch.cat(lie.to_paper_velocity(increment, dt)), torch.cat([v, w]))

    error = 1e-6 * randn(6)
    perturbed = lie.from_paper_state(matrix_exp(error) @ lie.to_paper_state(pose))
    close(lie.pose_error(pose, perturbed), lie.flip_paper_error(error), 1e-10)
    ours = lie.flip_paper_error(error * 1e6)
    close(lie.flip_paper_covariance(error.outer(error) * 1e12), ours.outer(ours))
