"""Components with a given number of nonzeros.

On the sphere, the prox of that constraint keeps the largest entries. Variance is convex, so any
step increases it, and the longest gives the truncated power method: no line search is needed.
"""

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
        values, vectors = np.linalg.eigh(scores.T @ scores)
        value, vector = values[-1], vectors[:, -1]
    else:
        _, values, vectors = np.linalg.svd(scores, full_matrices=False)
        value, vector = values[0] ** 2, vectors[0]
    loading[support] = vector if free is None else free @ vector
    loading[np.abs(loading) < 1e-14] = 0
    return max(value, 0.0), loading


def _next_component(variance: Variance, count: int, others: Array) -> Array:
    # From dense PCA's best remaining directions, and from the feature with the most left.
    vectors = np.hstack([variance.leading(3)[0], np.zeros((len(others), 1))])
    vectors[variance.remaining.argmax(), -1] = 1
    vectors, previous = _keep_largest(vectors, count), np.zeros(vectors.shape[1])
    for _ in range(100):
        scores = variance.scores(vectors)
        values = np.einsum("ij,ij->j", scores, scores)
        if values.max() <= NEGLIGIBLE or (values - previous).max() <= 1e-3 * values.max():
            break
        pulled = (scores.T @ variance.factor).T
        vectors, previous = _keep_largest(pulled - others @ (others.T @ pulled), count), values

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


def counted_components(variance: Variance, counts: list[int], *, orthogonal: bool) -> Array:
    """Unit columns, each explaining the most of what those before it have left."""
    loadings = np.zeros((variance.factor.shape[1], len(counts)))
    for j, count in enumerate(counts):
        loadings[:, j] = _next_component(variance, count, loadings[:, : j if orthogonal else 0])
        variance.explain(loadings[:, j])
    return loadings
