"""Plain functions as kernels for a batch."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

import torch6d as t6
from tests.support import close, randn, tensor
from torch6d import lie
from torch6d._engine import Kernel, Routine, _routine, batched, kernel_policy, linearize, one_track_a_thread


def scaled_cross(a, b, factor):
    return factor * torch.linalg.cross(*torch.broadcast_tensors(a, b)), (a * b).sum(-1)


each, summed = (batched(1, 1, 0, summed=flag)(scaled_cross) for flag in (False, True))


@pytest.fixture
def launches(monkeypatch):
    seen, forward = [], Kernel.forward
    monkeypatch.setattr(Kernel, "forward", lambda *a, **k: seen.append(1) or forward(*a, **k))
    return seen


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.sampled_from([1, 3, 70]), st.booleans(), st.booleans()), min_size=1, max_size=3),
    st.booleans(),
)
def test_any_broadcast_gives_pytorch_s_result(dims, drops_first):
    a, b = (randn(*[dim[0] if dim[side] else 1 for dim in dims], 3) for side in (1, 2))
    a = a[0] if drops_first else a
    expected = scaled_cross(a, b, 0.3)
    with kernel_policy("always"):
        found, total = each(a, b, 0.3), summed(a, b, 0.3)
    for ours, added, theirs in zip(found, total, expected, strict=True):
        assert ours.shape == theirs.shape
        close(ours, theirs)
        close(added, theirs.sum(len(dims) - 1))


def test_pytorch_runs_where_a_kernel_would_lose_something(launches):
    a, b = randn(2000, 3), randn(3)
    each(a[:5], b, 1.0)
    assert each(a, b.clone().requires_grad_(), 1.0)[0].requires_grad
    close(torch.func.jvp(lambda b: each(a, b, 1.0)[1], (b,), (b,))[1], a @ b)
    close(make_fx(lambda b: each(a, b, 1.0)[1])(b)(2 * b), 2 * a @ b)
    assert not launches
    each(a, b, 1.0)
    assert len(launches) == 1


def test_a_routine_that_fails_its_check_gives_way(monkeypatch):
    forward = Kernel.forward

    def spoiled(self, *args, **options):
        outputs, saved = forward(self, *args, **options)
        if _routine.is_by_thread(torch.device("cpu")):  # past the first block of threads
            next(iter(outputs.values()))[32:] = 0
        return outputs, saved

    monkeypatch.setattr(_routine, "_findings", {})
    monkeypatch.setattr(Kernel, "forward", spoiled)
    a, b = randn(2000, 3), randn(3)
    doubling = Routine("doubling", lambda p: p.write("y", p.call(lambda x: 2 * x, p.read("x", p.new(3)))))
    with one_track_a_thread():
        with pytest.warns(RuntimeWarning, match="differs from the CPU's"):
            close(each(a, b, 2.0)[0], scaled_cross(a, b, 2.0)[0])
        with pytest.warns(RuntimeWarning, match="the y of doubling differs"):
            close(doubling({"x": (a, 1)}, {})["y"], 2 * a)


@pytest.mark.parametrize(("clock_bias", "own_beams"), [(False, True), (True, False)])
def test_the_bound_s_kernels_give_the_values_that_have_gradients(clock_bias, own_beams, launches):
    scene, twists = t6.Scene.paper(), 2 * randn(1100, 6)
    icrb, beams = t6.ICRB(scene, clock_bias=clock_bias), t6.Beams.random(scene, [1100] * own_beams)
    followed = icrb(lie.exp(twists.clone().requires_grad_()), beams)
    assert followed.peb.requires_grad and not launches
    found = icrb(lie.exp(twists), beams)
    assert len(launches) >= 4
    scale = followed.information.abs().amax((-2, -1), keepdim=True).detach()
    close(found.information / scale, followed.information / scale)
    close((found.peb / followed.peb).quantile(tensor([0.02, 0.98])), 1, 1e-6)


def test_a_value_less_its_detached_self_is_zero_and_keeps_its_gradient():
    def slope_of_square(x):
        def changed(nudge):
            moved, squared = nudge + 1, (x + nudge).square()
            return (squared - squared.detach() + moved - moved.detach() + (moved - moved.detach()),)

        return linearize(changed, torch.zeros_like(x))

    x = randn(5, 2)
    with kernel_policy("always"):
        slope, value = batched(1)(slope_of_square)(x)
    close(slope, torch.diag_embed(2 * x + 2))
    close(value, 0)
