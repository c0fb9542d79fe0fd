"""One parameter with its geometry and its penalty, and the proximal gradient step on it."""

import math
import warnings

import geoopt
import torch
from torch import Tensor

from ..manifolds.geometry import geometry_of
from ..regularizers.base import Regularizer, Sparse, Step, Tabled, widened
from ..regularizers.pairs import TANGENT_SPACE, Pair, find_pair
from . import shards

#: Drift up to the rounding of bfloat16 is repaired by the next step; more is an error.
DRIFT = 1e-2
CURE = "Call `torch_ncrpg.project_(model_or_parameter)` after initialising or loading it."


class Block:
    """A factor of the product manifold. Constructing one checks that it can be stepped."""

    def __init__(
        self,
        param: Tensor,
        name: str,
        manifold: geoopt.Manifold | None,
        regularizer: Regularizer | None,
        *,
        retraction: bool = False,
    ) -> None:
        self.param, self.name, self.regularizer = param, name, regularizer
        self.manifold, self.geometry = manifold, geometry_of(manifold)
        self.retraction = retraction and not self.geometry.is_flat
        self.pair: Pair | None = None
        self.declared: Regularizer | None = None  # its layer's, should a copy drop the attribute
        self.verified: tuple[int, torch.dtype] | None = None  # version last seen on the manifold
        self._degeneracy: str | None = None
        try:
            self._check()
        except (ValueError, TypeError) as error:
            raise type(error)(f"{name}: {error}") from None
        if isinstance(regularizer, Tabled) and type(regularizer).prox is Tabled.prox:
            self.pair = find_pair(regularizer, self.geometry)

    def step(
        self,
        x: Tensor,
        move: Tensor,
        step: Step,
        *,
        longest: float | None = None,
        held: Tensor | None = None,
    ) -> Tensor:
        """The paper's Algorithm 1, `prox(exp(move))`, where `move` is `-step * gradient`.

        `longest` is a known bound on a tensor `step`; `held` marks zeros that must stay.
        """
        regularizer, geometry, pair = self.regularizer, self.geometry, self.pair
        if pair is not None and pair.how == TANGENT_SPACE:
            return pair.prox(regularizer, x, move, step, held)
        z = self.forward(x, move)
        if regularizer is None:
            return z
        if pair is not None:
            return pair.prox(regularizer, z, step, geometry, longest)
        y = regularizer.prox(z, step, geometry.manifold)
        if not isinstance(y, Tensor) or y.shape != x.shape:
            raise ValueError(f"{self.name}: prox must return a tensor of shape {tuple(x.shape)}.")
        return y.to(x.dtype)

    def forward(self, x: Tensor, move: Tensor) -> Tensor:
        return self.geometry.retract(x, move) if self.retraction else self.geometry.exp(x, move)

    def distance(self, x: Tensor, y: Tensor) -> float:
        """The length of a step, over all shards."""
        geometry = self.geometry
        if self.retraction:
            length = float(geometry.norm(x, geometry.inverse_retract(x, y)).norm())
        else:
            length = geometry.total_dist(x, y)
        return math.sqrt(self.total(length * length)) if self.is_sharded else length

    def total(self, value: float) -> float:
        if not self.is_sharded:
            return value
        share = torch.tensor(value, dtype=torch.float64, device=self.param.device)
        return float(shards.sum_over_shards(share, self.param))

    def point(self) -> Tensor:
        return widened(shards.local(self.param))

    def gradient(self) -> Tensor:
        """The Euclidean gradient that autograd left."""
        grad, dtype = self.param.grad, self.param.dtype
        if grad is not None and grad.layout != torch.strided:
            raise ValueError(
                f"{self.name} has a sparse gradient, but a prox acts on the whole parameter. "
                "Build the layer with sparse=False."
            )
        own = shards.local_gradient(self.param)
        return widened(own if own.dtype == dtype else own.to(dtype))

    def penalty(self, x: Tensor) -> Tensor:
        assert self.regularizer is not None
        value = self.regularizer.value(x, self.geometry.manifold)
        return shards.sum_over_shards(value, self.param) if self.is_sharded else value

    def zeros(self, x: Tensor) -> Tensor | None:
        """The entries that the penalty holds at zero, if it is one that makes zeros."""
        sparse = self.regularizer
        return sparse._zeros(x, self.geometry) if isinstance(sparse, Sparse) else None

    def penalised(self, x: Tensor) -> Tensor:
        """The entries of `x` that its penalty covers."""
        sparse = self.regularizer
        return sparse._penalised(x, self.geometry) if isinstance(sparse, Sparse) else x

    def coupled_dims(self) -> tuple[int, ...] | None:
        """The axes that a step ties together, or None if the regularizer does not say."""
        dims: tuple[int, ...] | None = ()
        if self.regularizer is not None:
            dims = self.regularizer.coupled_dims(self.param, self.geometry.manifold)
        if dims is None:
            return None
        dims = (*dims, *(() if self.geometry.is_flat else self.geometry.dims))
        return tuple(sorted({d % self.param.ndim for d in dims}))

    def verify(self) -> None:
        """Raise if someone else has moved the parameter off its manifold."""
        param = self.param
        if self.geometry.is_flat or param.is_meta or self.verified == (param._version, param.dtype):
            return
        x = self.point()
        finite = bool(x.isfinite().all())
        drift = (float(self.geometry.drift(x)) if x.numel() else 0.0) if finite else math.inf
        if self.total(float(not drift <= DRIFT)):
            raise ValueError(f"{self.name} is {drift:.2g} away from the {self.manifold}. {CURE}")
        self.verified = param._version, param.dtype

    def note_step(self, y: Tensor) -> None:
        """Record that the optimizer itself has written `y`, and say if it is degenerate."""
        self.verified = self.param._version, self.param.dtype
        problem = None if y.is_meta else self.geometry.degeneracy(y)
        if problem and problem != self._degeneracy:
            warnings.warn(f"{self.name}: {problem}.", RuntimeWarning, stacklevel=2)
        self._degeneracy = problem

    @property
    def is_tame(self) -> bool:
        """Whether a finite move is sure to end at a finite point."""
        return self.geometry.transports_by_projection and bool(self.pair or not self.regularizer)

    def _check(self) -> None:
        param, regularizer = self.param, self.regularizer
        if not isinstance(regularizer, Regularizer | None):
            raise TypeError(f"expected a Regularizer such as L1(0.1), got {regularizer!r}.")
        if not param.is_floating_point() and (param.requires_grad or regularizer is not None):
            raise TypeError(f"parameters must be real floating-point tensors, not {param.dtype}.")
        if self.manifold is not None:
            self.manifold.assert_check_point(param)
        cuts = shards.cuts(param).values()
        self.is_sharded = bool(cuts)
        if cuts:
            dims = self.coupled_dims()
            if dims is None or set(cuts) & set(dims):
                raise ValueError(
                    f"it is sharded along axis {min(cuts)}, which cuts through a point of its "
                    "manifold or a group of its penalty. Shard another axis, or leave it whole."
                )
        if regularizer is not None:
            regularizer.check(shards.local(param), self.geometry.manifold)
