"""The kernels against the torch path."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import geoopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_ncrpg import L1, NCRPG, NCRPGAdam, Oblique

from ..cases import F64, close

OPTIMIZERS = {
    "plain": lambda groups, **kw: NCRPG(groups, lr=0.05, weight_decay=0.1, **kw),
    "momentum": lambda groups, **kw: NCRPG(groups, lr=0.02, momentum=0.8, **kw),
    "adam": lambda groups, **kw: NCRPGAdam(
        groups, lr=0.01, weight_decay=0.1, decoupled_weight_decay=True, **kw
    ),
}


def run(
    optimizer, shape, dim, h, *, fused, dtype=F64, layout=lambda x: x, frozen=False, radial=0.0
):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(shape, dtype=F64, generator=generator)
    manifold = geoopt.Euclidean() if dim is None else Oblique(dim)
    x = geoopt.ManifoldParameter(layout(manifold.projx(x).to(dtype)), manifold=manifold)
    optimizer = OPTIMIZERS[optimizer]([{"params": [x], "prox": h}], fused=fused)
    for step in range(5):
        optimizer.freeze_zeros(frozen and step > 1)
        x.grad = (
            0.3 * torch.randn(shape, dtype=F64, generator=generator).to(dtype) + radial * x.detach()
        )
        optimizer.step()
    assert bool(optimizer._plan.fused) == fused
    return [x.detach(), *optimizer.state[x].values()]


def agree(*args, atol=1e-11, **options):
    for a, b in zip(
        run(*args, fused=True, **options), run(*args, fused=False, **options), strict=True
    ):
        close(a, b, atol)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(2, 70), st.integers(2, 70)),
    dim=st.sampled_from([None, -1, -2, 0, (1, 2)]),
    weight=st.sampled_from([None, 0.0, 1e-4, 0.3, 3.0]),
    nonnegative=st.booleans(),
    frozen=st.booleans(),
)
def test_any_shape(optimizer, shape, dim, weight, nonnegative, frozen):
    shape = (2, *shape[1:]) if dim == 0 else shape
    h = None if weight is None else L1(weight, nonnegative=nonnegative)
    agree(optimizer, shape, dim, h, frozen=frozen, atol=1e-9)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("shape", [(300, 301), (70, 2100), (20_000, 5), (3, 30_000)])
@pytest.mark.parametrize("dim", [None, -1, -2])
@pytest.mark.parametrize(("dtype", "weight"), [(F64, 0.05), (torch.float32, 1e-3)])
def test_on_several_threads(optimizer, shape, dim, dtype, weight):
    torch.set_num_threads(3)
    if dtype == F64:
        agree(optimizer, shape, dim, L1(weight), atol=1e-10)
    else:  # the moments of an entry that rounds to zero on one path alone may differ
        fused, plain = (
            run(optimizer, shape, dim, L1(weight), fused=f, dtype=dtype)[0] for f in (True, False)
        )
        assert ((fused - plain).abs() > 1e-5).float().mean() < 1e-2


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_other_layouts_weights_by_point_and_radial_gradients(optimizer):
    agree(optimizer, (9, 6), -2, L1(torch.rand(6)), layout=lambda x: x.T.contiguous().T)
    agree(optimizer, (9, 6), -1, L1(torch.rand(9, 1)), radial=1e4, atol=1e-9)
    agree(optimizer, (9, 40), -1, L1(2.0), radial=1e5, frozen=True, atol=1e-8)
    agree(
        optimizer,
        (4, 3, 2, 2),
        (1, 2, 3),
        L1(0.2),
        layout=lambda x: x.to(memory_format=torch.channels_last),
    )


@pytest.mark.parametrize("momentum", [0.0, 0.5])
@pytest.mark.parametrize("shape", [(3, 8), (32, 256)])
@pytest.mark.parametrize("dim", [-1, -2])
@pytest.mark.parametrize("radial", [2.0**10, 2.0**27, -(2.0**27), 2.0**40])
def test_a_huge_radial_gradient_has_no_effect(momentum, shape, dim, radial):
    start, tangent = torch.zeros(shape), torch.zeros(shape)
    start[:, :4], tangent[1:, 5] = 0.5, 0.25
    expected = start * tangent.sum(1, keepdim=True).cos() - tangent.sin()

    def laid_out(rows):
        return (rows if dim == -1 else rows.T).clone(memory_format=torch.contiguous_format)

    x = geoopt.ManifoldParameter(laid_out(start), manifold=Oblique(dim))
    x.grad = laid_out(tangent + radial * start)
    optimizer = NCRPG([x], lr=1.0, momentum=momentum)
    optimizer.step()
    close(x.detach(), laid_out(expected), 2e-7)
    if momentum:
        close(optimizer.state[x]["momentum_buffer"], laid_out(tangent), 2e-7)


def large_step():
    torch.set_num_threads(2)
    x = geoopt.ManifoldParameter(torch.full((256, 256), 1 / 16), manifold=Oblique(-1))
    x.grad = x.detach().clone()
    x.grad.numpy()[:, 0] = 1
    NCRPG([{"params": [x], "prox": L1(0.1)}], lr=0.1).step()
    return x.detach().numpy()


def test_two_threads_can_step_at_once():
    expected = large_step()
    with ThreadPoolExecutor(2) as pool:
        assert all(
            (result == expected).all() for result in pool.map(lambda _: large_step(), range(8))
        )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_step():
    torch.set_num_threads(2)
    x = geoopt.ManifoldParameter(Oblique().random(256, 256))
    x.grad = torch.randn(256, 256)
    optimizer = NCRPG([x], lr=0.1)
    optimizer.step()
    child = multiprocessing.get_context("fork").Process(target=optimizer.step, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_step_allocates_nothing_and_invalidates_old_graphs():
    x = geoopt.ManifoldParameter(Oblique(-1).random(64, 512))
    optimizer = NCRPGAdam([{"params": [x], "prox": L1(0.1)}])
    x.grad = torch.randn(64, 512)
    optimizer.step()
    stale = x.square().sum()
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step()
    assert sum(max(event.self_cpu_memory_usage, 0) for event in profile.events()) < 1024
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        stale.backward()


def test_numba_loads_at_first_use_and_needs_no_writable_cache():
    code = """
import sys, torch, torch_ncrpg
assert "numba" not in sys.modules
import numba.core.caching as caching
caching.CacheImpl._locator_classes = []
x = torch.nn.Parameter(torch.ones(3))
x.grad = torch.ones(3)
torch_ncrpg.NCRPG([x], lr=0.25).step()
print(x.tolist())
"""
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True) == "[0.75, 0.75, 0.75]\n"
    )


@pytest.mark.parametrize("shape", [(400, 300), (30_000, 5)])
@pytest.mark.parametrize("dim", [-1, -2])
@pytest.mark.parametrize("place", [0, -1])
def test_a_nan_that_one_thread_finds_stops_them_all(shape, dim, place):
    torch.set_num_threads(3)
    x = geoopt.ManifoldParameter(Oblique(dim).random(shape, dtype=F64))
    optimizer = OPTIMIZERS["adam"]([{"params": [x], "prox": L1(0.01)}])
    x.grad = torch.randn(shape, dtype=F64)
    optimizer.step()
    before = [t.clone() for t in (x, *optimizer.state[x].values())]
    x.grad.view(-1)[place] = torch.nan
    with pytest.warns(RuntimeWarning, match="Skipped"):
        optimizer.step()
    assert all(map(torch.equal, before, (x, *optimizer.state[x].values())))


@pytest.mark.parametrize("size", [1, 63, 64, 65, 150])
def test_a_nan_is_found_at_every_place(size):
    x = torch.nn.Parameter(torch.ones(size))
    optimizer = NCRPG([x], lr=0.1)
    with pytest.warns(RuntimeWarning, match="Skipped"):
        for place in range(size):
            x.grad = torch.ones(size).index_fill(0, torch.tensor(place), torch.nan)
            optimizer.step()
    assert optimizer.skipped_steps == size
    close(x.detach(), 1.0, 0)


def test_a_weight_that_changes_its_kind_between_steps():
    weights = [0.1, torch.rand(6, 1), torch.rand(6, 1), 0.3, torch.rand(6, 40), 0.2, 0.0]
    start, grads, ends = Oblique(-1).random(6, 40, dtype=F64), torch.randn(7, 6, 40, dtype=F64), []
    for fused in (True, False):
        x, h = geoopt.ManifoldParameter(start.clone(), manifold=Oblique(-1)), L1(1.0)
        optimizer = OPTIMIZERS["adam"]([{"params": [x], "prox": h}], fused=fused)
        for weight, grad in zip(weights, grads, strict=True):
            h.weight, x.grad = weight, grad
            optimizer.step()
        ends.append(x.detach())
    close(*ends)
