"""PyTorch's transforms, compilers and autograd modes give the eager answer."""

import io
import itertools

import pypose as pp
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torch6d as t6
from tests.support import STD, Compass, close, eye, randn, random_problem, same_pose, tensor, wheels
from torch6d import lie

ANCHORS = lie.pose_from_euler(tensor([[5, 0, 1], [0, 6, 2]]))


class Conveyor(nn.Module):
    def __init__(self):
        super().__init__()
        self.odometry = t6.Odometry(STD, learnable=True)

    def forward(self, belief, increment=None, *, dt=None):
        return self.odometry(belief, lie.exp(dt[..., None] * eye()[0]))


class Altimeter(nn.Module):
    def forward(self, belief, measurement):
        covariance, up = belief.joint_covariance, belief.pose.matrix()[..., 2, :3]
        cross = (covariance[..., :3] * up[..., None, :]).sum(-1)
        variance, surprise = (
            (cross[..., :3] * up).sum(-1) + 0.01,
            measurement.height - belief.position[..., 2],
        )
        gain = cross / variance[..., None]
        updated = belief.corrected(
            gain * surprise[..., None], covariance - gain[..., None] * cross[..., None, :]
        )
        return updated, t6.Diagnostics(-(surprise**2) / variance, surprise**2 / variance)


class Model(nn.Module):
    """Builds its inputs from plain numbers, tracks and smooths."""

    def __init__(self, kind, backend="auto"):
        super().__init__()
        layers = {
            "poses": lambda: (t6.Odometry(5 * STD, True), t6.ErrorStateUpdate()),
            "paths": lambda: (
                t6.ConstantVelocity(5 * STD, True, initial_std=5 * STD),
                t6.ChannelUpdate(ANCHORS),
            ),
            "own models": lambda: (t6.MotionPrediction(wheels), t6.SensorUpdate(Compass(), gate=0.9999)),
            "own layers": lambda: (Conveyor(), Altimeter()),
        }
        self.kind, self.tracker = kind, t6.Tracker(*layers[kind](), backend)

    def forward(self, x):
        poses, control = lie.exp(x), None
        if self.kind == "poses":
            measurement, control = t6.PoseMeasurement(poses, 0.1 * eye()), poses.Inv() * poses[0]
        elif self.kind == "paths":
            measurement = t6.ChannelMeasurement.from_angles(range_m=5.5 + x[:, :2], range_std=0.3)
        else:
            measurement = t6.Measurement(
                [2], field=x[:, :3] + tensor([0.4, 0, -0.9]), height=x[:, 0], rates=x[:, 4:]
            )
            control = measurement if self.kind == "own models" else None
        track = self.tracker(t6.Belief(poses[0], 0.1 * eye()), measurement, control, dt=0.5)
        smoothed = self.tracker.smooth(track, control, dt=0.5)
        return torch.cat([smoothed.position.flatten(), smoothed.covariance[0, 0], track.log_likelihood])


every_model = pytest.mark.parametrize("kind", ["poses", "paths", "own models", "own layers"])


def value_and_gradient(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    parameters = dict(function.named_parameters()) if isinstance(function, nn.Module) else {}
    leaves = [x, *[parameters[name] for name in sorted(parameters)]]
    return torch.cat([value, *[part.flatten() for part in torch.autograd.grad(value.square().sum(), leaves)]])


@every_model
def test_vmap(kind):
    model, inputs = Model(kind), 0.1 * randn(3, 2, 6)
    close(torch.func.vmap(model)(inputs), torch.stack([model(x) for x in inputs]), 1e-8)


def test_vmap_still_checks_values():
    with pytest.raises(ValueError, match="is not finite"):
        torch.func.vmap(Model("poses"))(torch.stack([randn(2, 6), torch.nan * randn(2, 6)]))


@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        ("poses", "reference"),
        pytest.param("paths", "reference", marks=pytest.mark.slow),
        *itertools.product(["poses", "paths", "own models", "own layers"], ["auto"]),
    ],
)
@pytest.mark.long
def test_export_and_a_full_graph(kind, backend):
    model, example, x = Model(kind, backend), 0.1 * randn(2, 6), 0.1 * randn(2, 6)
    expected = value_and_gradient(model, x)
    close(value_and_gradient(torch.export.export(model, (example,)).module(), x), expected, 1e-8)
    torch.compiler.reset()
    compiler = "aot_eager" if kind in ("poses", "paths") and backend == "auto" else "eager"
    close(value_and_gradient(torch.compile(model, fullgraph=True, backend=compiler), x), expected, 1e-8)


def test_records_and_poses_go_in_and_out_of_compiled_and_exported_models():
    class Last(nn.Module):
        def __init__(self):
            super().__init__()
            self.tracker = t6.Tracker(t6.Odometry(STD), t6.FusionUpdate())

        def forward(self, *inputs):
            track = self.tracker(*inputs)
            return track, track.pose[:, -1]

    def problem():
        prior, measured, noise, increments = random_problem()
        return prior, t6.PoseMeasurement(measured, noise), increments

    model, file, inputs = Last(), io.BytesIO(), problem()
    program = torch.export.export(model, problem())
    assert "torch6d.filter" in str(program.graph)
    program.example_inputs = None  # PyPose's types cannot be loaded safely
    torch.export.save(program, file)
    expected = model(*inputs)
    for other in (
        torch.export.load(file).module(),
        torch.compile(model, fullgraph=True, backend="eager"),
        torch.compile(model, backend="eager"),
    ):
        torch.compiler.reset()
        track, pose = other(*inputs)
        close(track.covariance, expected[0].covariance)
        assert isinstance(pose, pp.LieTensor)
        same_pose(pose[1:] * pose[1:], expected[1][1:] * expected[1][1:])


@every_model
def test_every_autograd_mode(kind):
    model, x = Model(kind), 0.1 * randn(2, 6)
    expected, slopes = model(x), torch.autograd.functional.jacobian(model, x)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            close(model(x.clone()), expected)
    close(torch.autograd.functional.jacobian(model, x, vectorize=True), slopes, 1e-8)
    close(torch.func.jacrev(model)(x), slopes, 1e-8)
    direction = randn(2, 6)
    close(torch.func.jvp(model, (x,), (direction,))[1], (slopes * direction).sum((1, 2)), 1e-8)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(x, direction))).tangent
    close(tangent, (slopes * direction).sum((1, 2)), 1e-8)
    for variant in (model, Model(kind, "reference")):
        saving = value_and_gradient(lambda x, variant=variant: checkpoint(variant, x, use_reentrant=False), x)
        close(saving, value_and_gradient(model.forward, x), 1e-8)


@pytest.mark.parametrize("kind", ["poses", "paths", "own models"])
def test_second_derivatives_through_a_kernel(kind):
    found, x = [], (0.1 * randn(2, 6)).requires_grad_()
    for backend in ("fused", "reference"):
        model = Model(kind, backend)
        leaves = [x, *model.parameters()]
        first = torch.autograd.grad(model(x).square().sum(), leaves, create_graph=True)
        found.append(torch.autograd.grad(sum(part.square().sum() for part in first), leaves))
    for fused, reference in zip(*found, strict=True):
        close(fused, reference, 1e-7)


@every_model
@pytest.mark.filterwarnings("ignore")
def test_jit_trace_follows_the_inputs_or_refuses(kind):
    model, x = Model(kind), 0.1 * randn(2, 6)
    if kind == "poses":
        close(torch.jit.trace(model, 0.1 * randn(2, 6), check_trace=False)(x), model(x), 1e-8)
    else:
        with pytest.raises(RuntimeError, match=r"torch\.jit\.trace"):
            torch.jit.trace(model, x)


def test_the_compiled_back_end_takes_any_number_of_kinds_of_input():
    torch.compiler.reset()
    with (
        torch.compiler.set_stance("default", force_backend="eager"),
        torch._dynamo.config.patch(recompile_limit=1),
    ):
        for dtype in (torch.float64, torch.float32):
            poses, covariance = lie.exp(torch.ones(1, 6, dtype=dtype)), torch.eye(6, dtype=dtype)
            tracker = t6.Tracker(t6.Odometry(STD), t6.ErrorStateUpdate(), "compiled")
            same_pose(
                tracker(t6.Belief(poses[0], covariance), t6.PoseMeasurement(poses, covariance)).pose,
                poses,
                1e-5,
            )


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.long
def test_pose_methods_in_a_full_graph(size):
    class Methods(nn.Module):
        def forward(self, x):
            a, b = lie.exp(x).unbind()
            parts = (
                (a * b).matrix(),
                (a @ b.Inv()).Log().tensor(),
                a * x[0, :3],
                a.Act(x[1, :3]),
                a.rotation().matrix(),
            )
            return torch.cat([part.flatten() for part in (*parts, torch.stack([a, b]).matrix())])

    model, x = Methods(), randn(2, size)
    torch.compiler.reset()
    for other in (
        torch.export.export(model, (randn(2, size),)).module(),
        torch.compile(model, fullgraph=True, backend="aot_eager"),
    ):
        close(value_and_gradient(other, x), value_and_gradient(model, x))


def test_an_exported_model_gives_its_poses_pypose_s_gradient():
    class Position(nn.Module):
        def forward(self, pose):
            return lie.log(pose)

    exported = torch.export.export(Position(), (lie.exp(randn(6)),)).module()
    found = [
        value_and_gradient(lambda x, f=f: f(pp.se3(x).Exp()), eye()[1] + eye()[3])
        for f in (exported, Position())
    ]
    close(*found)
