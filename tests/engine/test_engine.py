"""The engine alone, against PyTorch."""

import math
import os
import subprocess
import sys

import pytest
import torch
from torch.nn import functional

from tests.support import close, randn
from torch6d._engine import Kernel, Program, Untraceable, trace
from torch6d._engine._graph import Graph, gradient


def run(function, x):
    """Values and gradients for ``x`` ``[track, n]``, from a kernel and from PyTorch."""
    program = Program(x.dtype, x.dtype)
    program.each_step()
    program.write("y", program.call(function, program.read("x", program.new(x.shape[1]))))
    kernel, call = Kernel(program), ({"x": x[:, None]}, {}, len(x), 1)
    outputs, saved = kernel.forward(*call, save=True)
    leaf = x.clone().requires_grad_()
    expected = torch.stack([function(row) for row in leaf])
    seeds = torch.randn_like(expected)
    slopes = kernel.backward(*call, saved, {"y": seeds[:, None]}, ["x"])["x"]
    return (outputs["y"][:, 0], slopes[:, 0]), (
        expected.detach(),
        torch.autograd.grad(expected, leaf, seeds)[0],
    )


def elementwise(x):
    a, b, positive, unit = x[0], x[1], x[2].square() + 0.1, x[3].tanh()
    names = (
        "neg abs exp expm1 sin cos tan atan sinh cosh erf sigmoid floor ceil round trunc sign deg2rad rad2deg"
    )
    parts = [getattr(torch, name)(a) for name in names.split()]
    parts += [
        getattr(torch, name)(positive)
        for name in ("sqrt", "rsqrt", "reciprocal", "log", "log1p", "log2", "log10")
    ]
    parts += [
        getattr(functional, name)(a) for name in ("relu", "leaky_relu", "elu", "silu", "softplus", "gelu")
    ]
    parts += [
        f(a, b) for f in (torch.atan2, torch.hypot, torch.maximum, torch.minimum, torch.remainder, torch.fmod)
    ]
    parts += [
        unit.asin(),
        unit.acos(),
        a**3,
        positive**-1.5,
        positive**b,
        2**a,
        1 - a,
        a / b,
        torch.lerp(a, b, unit),
    ]
    parts += [
        a.clamp(-0.5, 0.5),
        a.clamp(min=b),
        functional.gelu(a, approximate="tanh"),
        a.detach() * b,
        a.long() + b,
    ]
    masks = (
        a < b,
        a <= 0,
        a > b,
        a >= 1,
        a == a.round(),
        a != b,
        (a < 0) & (b < 0),
        (a < 0) | ~(b < 0),
        a.isfinite(),
    )
    return torch.stack(parts + [mask * b for mask in masks])


def on_arrays(x):
    m, v = x[:9].view(3, 3), x[9:]
    factor, scratch = torch.linalg.cholesky(m @ m.T + torch.eye(3, dtype=x.dtype)), x.new_zeros(2, 3)
    scratch[0], scratch[1, 1:] = v, v[:2] * 2
    scratch[:, 1] += x[0]
    best = v.argmax()
    parts = [
        *(
            m.sum(0),
            m.mean(1),
            v.prod(),
            m.amax(-1),
            m.min(0).values,
            v.max(),
            v.cumsum(0),
            m.trace(),
            v.softmax(0),
        ),
        *(v.norm(), m.norm(dim=1), torch.linalg.vector_norm(v, 1), torch.linalg.vector_norm(v, math.inf)),
        *(
            m @ v,
            v @ v,
            functional.linear(v, m, v),
            torch.linalg.cross(v, m[0]),
            torch.einsum("ij,kj->ik", m, m),
        ),
        *(
            factor,
            torch.linalg.solve_triangular(factor.T, m, upper=True),
            functional.normalize(v, dim=0),
            scratch,
        ),
        *(
            m.flip(0),
            v.roll(1),
            v.repeat(2),
            v.diag(),
            m.tril(),
            functional.pad(v, (1, 0), value=2.0),
            v[[2, 0]],
        ),
        *(m[best], m[:, best[None]], m.gather(1, m.argmin(1, keepdim=True)), v.masked_fill(v < 0, 3.0)),
        *(
            (m > 0).any(0) * v,
            (m > 0).all(1) * v,
            torch.tensor([1.0, 2, 3], dtype=x.dtype) * v,
            torch.outer(v, v),
        ),
    ]
    return torch.cat([part.flatten() for part in parts])


@pytest.mark.parametrize(("function", "size"), [(elementwise, 4), (on_arrays, 12)])
def test_every_rule_gives_pytorch_s_value_and_gradient(function, size):
    for found, expected in zip(*run(function, randn(21, size)), strict=True):
        close(found, expected, 1e-11)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_series_are_exact_to_rounding_over_their_whole_range(dtype):
    tiny, epsilon = torch.finfo(dtype).tiny, torch.finfo(dtype).eps
    special = torch.tensor(
        [0, -0.0, 1, -1, math.inf, -math.inf, math.nan, tiny / 8, math.pi, 1e30], dtype=dtype
    )
    x = torch.cat(
        [(randn(4000, 2) * (8 * randn(4000, 2)).exp()).to(dtype), torch.cartesian_prod(special, special)]
    )
    (found, _), (expected, _) = run(
        lambda x: torch.stack([x[0].log(), x[0].sin(), x[0].cos(), torch.atan2(*x)]), x
    )
    torch.testing.assert_close(found, expected, rtol=4 * epsilon, atol=4 * epsilon, equal_nan=True)


def test_a_nan_on_the_side_not_taken_reaches_no_gradient():
    x = torch.tensor([[4.0], [-4.0]], dtype=torch.float64)
    (value, slope), (_, pytorch_s) = run(lambda x: torch.where(x > 0, x.sqrt(), 0 * x), x)
    close(value, [[2], [0]])
    close(slope, [[pytorch_s[0, 0]], [0]])


def test_the_graph_folds_constants_and_shares_expressions():
    graph = Graph()
    x, y = graph.node("load", 0, 0), graph.node("load", 0, 1)
    assert x * 0 == 0 and x * 1 is x and x + 0 is x and x * y is y * x and (x + x) * 0.5 is x
    assert gradient([x * y], [1.0], [x, y]) == [y, x]


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda _, x: x.round())
    backward = staticmethod(lambda _, gradient: gradient)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.sort().values, "aten::sort"),
        (lambda x: x * torch.rand(2), "aten::rand"),
        (lambda x: x if x[0] > 0 else -x, "__bool__"),
        (lambda x: x * math.sin(x[0]), "__float__"),
        (lambda x: x * x.tolist()[0], "tolist"),
        (lambda x: x * torch.tensor([x[0], 1]), "torch.tensor of tensors"),
        (lambda x: x.add_(1), "writes to a tensor from outside"),
        (lambda x: x * 1j, "complex"),
        (StraightThrough.apply, "autograd.Function"),
    ],
)
def test_what_would_be_frozen_or_lost_is_named(function, cause):
    with pytest.raises(Untraceable, match=cause):
        trace(function, randn(2))


SMALL_KERNEL = """
import torch
from torch6d._engine import Kernel, Program
program = Program(torch.float64, torch.float64)
program.each_step()
program.write("y", program.call(torch.square, program.read("x", program.new())))
print(Kernel(program).forward({"x": torch.full((1, 1), 3.0)}, {}, 1, 1)[0]["y"].item())
"""


def with_cache(folder):
    environment = {**os.environ, "WARP_CACHE_PATH": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", SMALL_KERNEL], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout == "9.0\n"
    return done.stderr


@pytest.mark.long
def test_a_cache_is_reused_and_a_damaged_one_is_rebuilt(tmp_path):
    assert "compiling" in with_cache(tmp_path)
    cut, flipped, lost = tmp_path.rglob("*.o")
    cut.write_bytes(cut.read_bytes()[:100])
    flipped.write_bytes(flipped.read_bytes()[::-1])
    lost.unlink()
    assert "compiling" in with_cache(tmp_path)
    assert with_cache(tmp_path) == ""


@pytest.mark.long
def test_kernels_run_without_a_cache(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made inside it, even by root
    assert "set WARP_CACHE_PATH" in with_cache(tmp_path / "file")
