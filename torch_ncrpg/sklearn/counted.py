"""Components with a given number of nonzeros.

On the sphere, the prox of that constraint keeps the largest entries. Variance is convex, so any
step increases it, and the longest gives the truncated power method: no line search is needed.
"""

import copy

import numpy as np
import scipy.linalg

from .variance import NEGLIGIBLE, Array, Variance


def _keep_largest(vectors: Array, count: int) -> Array:
    smallest = np.argpartition(-np.abs(vectors), count - 1, axis=0)[count:]
    np.put_along_axis(vectors, smallest, 0, axis=0)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)


def _best_on(variance: Variance, support: Array, others: Array) -> tuple[float, Array]:
    """The loading on `support`, orthogonal to `others`, that explains most, and how much."""
    loading, scores = np.zeros(len(others)), variance.new_part(variance.factor[:, support])
    free = scipy.linalg.null_space(others[support].T) if others[support].any() else None
    if free is not None and not free.size:
        return -1.0, loading
    scores = scores if free is None else scores @ free
    if scores.shape[1] <= len(scores):
        vector = np.linalg.eigh(scores.T @ scores)[1][:, -1]
    else:
        vector = np.linalg.eigh(scores @ scores.T)[1][:, -1] @ scores
        vector = vector if np.linalg.norm(vector) ** 2 > NEGLIGIBLE else np.ones_like(vector)
        vector /= np.linalg.norm(vector)
    loading[support] = vector if free is None else free @ vector
    loading[np.abs(loading) < 1e-14] = 0
    return float(np.linalg.norm(scores @ vector)) ** 2, loading


def _climb(factor: Array, vectors: Array, count: int, others: Array) -> tuple[Array, Array]:
    """The truncated power method on `factor`, from each column; and the variances it reaches."""
    previous = 0.0
    for _ in range(100):
        scores = factor @ vectors
        values = np.einsum("ij,ij->j", scores, scores)
        if values.max() <= NEGLIGIBLE or (values - previous).max() <= 1e-3 * values.max():
            break
        pulled = (scores.T @ factor).T
        vectors, previous = _keep_largest(pulled - others @ (others.T @ pulled), count), values
    return vectors, values


def _next_component(variance: Variance, count: int, others: Array) -> Array:
    # From dense PCA's best remaining directions, and from the feature with the most left.
    vectors = np.hstack([variance.leading(3)[0], np.zeros((len(others), 1))])
    vectors[variance.remaining.argmax(), -1] = 1
    vectors, best, spare = _keep_largest(vectors, count), 0.0, min(count + 20, len(others))
    for _ in range(20):  # most steps need only the features that pull hardest
        pull = variance.pull(variance.scores(vectors))
        wanted = vectors.any(axis=1) | others.any(axis=1)
        wanted[np.argpartition(-pull, spare - 1)[:, :spare]] = True
        factor = variance.new_part(variance.factor[:, wanted])
        vectors[wanted], values = _climb(factor, vectors[wanted], count, others[wanted])
        if wanted.all() or values.max() <= best * (1 + 1e-3):
            break
        best = values.max()

    supports = [np.flatnonzero(vector) for vector in vectors.T[np.argsort(-values)]]
    if others.size:  # orthogonality costs variance, so all compete, and so do unused features
        unused = np.flatnonzero(~others.any(axis=1))
        supports.append(unused[np.argsort(-variance.remaining[unused])[:count]])
        supports += [np.flatnonzero(other)[:count] for other in others.T]
    supports = [support for support in supports if support.size] or [np.arange(count)]
    found = [
        _best_on(variance, support, others) for support in supports[: None if others.size else 1]
    ]
    value, loading = max(found, key=lambda pair: pair[0])
    if value < 0:
        raise ValueError(
            f"Found no component with {count} nonzeros that is orthogonal to the earlier ones. "
            "Raise n_nonzero, lower n_components, or pass orthogonal=False."
        )
    return loading


def _in_turn(variance: Variance, counts: list[int], order: Array, orthogonal: bool) -> Array:
    """Each column in `order` explains the most of what those before it have left."""
    loadings, variance = np.zeros((variance.factor.shape[1], len(counts))), copy.copy(variance)
    for done, j in enumerate(order):
        others = loadings[:, order[: done if orthogonal else 0]]
        loadings[:, j] = _next_component(variance, counts[j], others)
        variance.explain(loadings[:, j])
    return loadings


def counted_components(variance: Variance, counts: list[int], *, orthogonal: bool) -> Array:
    """Unit columns with these numbers of nonzeros."""
    given, densest = np.arange(len(counts)), np.argsort(np.negative(counts), kind="stable")
    loadings = _in_turn(variance, counts, given, orthogonal)
    if orthogonal or (counts <= 2 * np.minimum.accumulate(counts)).all():
        return loadings
    # A very sparse component that goes first can spoil a direction that a denser one would fill.
    other = _in_turn(variance, counts, densest, orthogonal)
    return max(loadings, other, key=lambda found: variance.adjusted(found).sum())
