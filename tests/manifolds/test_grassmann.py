import math

import mpmath
import pymanopt
import pytest
import torch

from torch_ncrpg import Grassmann, Oblique

from ..cases import F64, close, randn

manifold = Grassmann()


def at_angles(*angles):
    basis, r = torch.linalg.qr(randn(7, 7)).Q, len(angles)
    angles = torch.tensor(angles, dtype=F64)
    y = basis[:, :r] * angles.cos() + basis[:, r : 2 * r] * angles.sin()
    return basis[:, :r], y @ torch.linalg.qr(randn(r, r)).Q


@pytest.mark.parametrize(
    "angles", [(1e-9, 0), (1e-9, 3e-9), (1e-5, 1), (math.pi / 2, 1e-9), (math.pi / 2,) * 2]
)
def test_distance_from_tiny_to_right_angles(angles):
    x, y = at_angles(*angles)
    close(manifold.dist(x, y), math.hypot(*angles), 2e-15)
    close(manifold.dist(manifold.expmap(x, manifold.logmap(x, y)), y), 0, 1e-14)


@pytest.mark.parametrize("angles", [(0, 0), (0.3, 0.3), (math.pi / 2, math.pi / 2), None])
def test_gradients_stay_finite(angles):
    x, y = (
        at_angles(*angles)
        if angles
        else (torch.eye(4, dtype=F64)[:, :2], torch.eye(4, dtype=F64)[:, 2:])
    )
    for function in (
        manifold.dist,
        manifold.dist2,
        manifold.logmap,
        lambda x, y: manifold.expmap(x, 0 * y),
    ):
        inputs = x.clone().requires_grad_(), y.clone().requires_grad_()
        assert all(g.isfinite().all() for g in torch.autograd.grad(function(*inputs).sum(), inputs))


def test_agrees_with_pymanopt_and_broadcasts():
    peer, x = pymanopt.manifolds.Grassmann(9, 3), manifold.projx(randn(9, 3))
    others = manifold.projx(randn(4, 9, 3))
    for y, distance, log in zip(
        others, manifold.dist(x, others), manifold.logmap(x, others), strict=True
    ):
        close(distance, peer.dist(x.numpy(), y.numpy()))
        close(log, peer.log(x.numpy(), y.numpy()), 1e-10)


def test_transport_is_parallel():
    x, y = at_angles(0.4, 1.1)
    close(manifold.transp(x, y, manifold.logmap(x, y)), -manifold.logmap(y, x))


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="n >= r"):
        manifold.random(2, 3)
    with pytest.raises(ValueError, match="same shape"):
        manifold.dist(manifold.random(5, 2), manifold.random(5, 3))


@pytest.mark.parametrize("angle", [1e-12, 1e-6, 1.0, math.pi - 1e-9])
def test_sphere_distance_against_mpmath(angle):
    x, y = torch.tensor(
        [
            [0.6, 0.8],
            [math.cos(angle + math.atan2(0.8, 0.6)), math.sin(angle + math.atan2(0.8, 0.6))],
        ],
        dtype=F64,
    )
    with mpmath.workdps(50):
        exact = abs(mpmath.arg(mpmath.mpc(*y.tolist()) / mpmath.mpc(*x.tolist())))
    close(Oblique(-1).dist(x, y), float(exact), 1e-15)


def test_sphere_log_reaches_the_antipode():
    sphere = Oblique(-1)
    for x in (torch.eye(3, dtype=F64), sphere.projx(torch.ones(2, 4, dtype=F64))):
        close(sphere.expmap(x, sphere.logmap(x, -x)), -x)


def test_a_wide_matrix_is_no_basis():
    with pytest.raises(ValueError, match="n >= r"):
        Grassmann().projx(randn(2, 5))


def test_a_batch_of_near_and_far_subspaces_has_the_distances_of_each():
    x, angles = torch.eye(6, 3, dtype=F64), torch.rand(30, 1, 3, dtype=F64) * math.pi / 2
    angles[0], angles[1] = 1e-9, torch.tensor([1e-9, math.pi / 2 - 1e-8, 1.0], dtype=F64)
    others = (x * angles.cos() + x.roll(3, 0) * angles.sin()) @ Grassmann().projx(randn(30, 3, 3))
    close(Grassmann().dist(x, others) / angles.norm(dim=(1, 2)), 1.0, 1e-13)
