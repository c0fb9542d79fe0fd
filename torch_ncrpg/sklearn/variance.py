"""The variance of centred data, and what is left of it as components are found."""

from typing import Any

import numpy as np
from sklearn.utils.extmath import randomized_svd

Array = Any
NEGLIGIBLE = 1e-20  # a variance, where the largest is 1


def _top_eigenvectors(gram: Array, count: int) -> Array:
    """The largest first. A few of many come from a block Krylov space: they are only a start."""
    if len(gram) < max(200, 30 * count):
        return np.linalg.eigh(gram)[1][:, ::-1][:, :count].copy()
    blocks = [np.random.default_rng(0).normal(size=(len(gram), count))]
    for _ in range(8):
        blocks.append(np.linalg.qr(gram @ blocks[-1])[0])
    basis = np.linalg.qr(np.hstack(blocks))[0]
    return basis @ _top_eigenvectors(basis.T @ gram @ basis, count)


class Variance:
    """A factor `F` of the covariance, `F^T F`, scaled so that its largest eigenvalue is 1.

    `F` has `min(n_samples, n_features)` rows, so nothing is larger than the data.
    """

    def __init__(self, centred: Array, n_directions: int, random_state: Any) -> None:
        tall = centred.shape[0] > centred.shape[1]
        factor: Array = np.linalg.qr(centred, mode="r") if tall else centred
        if tall:
            factor[:, ~centred.any(axis=0)] = 0
        rows = len(factor)
        n_directions = min(n_directions, rows)
        if tall and rows <= 200:
            left = np.linalg.svd(factor)[0][:, :n_directions]
        elif rows <= 2000:
            left = _top_eigenvectors(factor @ factor.T, n_directions)
        else:
            left = randomized_svd(factor, n_directions, random_state=random_state)[0]
        directions = (left.T @ factor).T
        lengths = np.linalg.norm(directions, axis=0)
        factor *= 1 / (lengths[0] or 1.0)
        self.factor: Array = factor
        self._rough = factor.astype(np.float32)
        #: Dense PCA: its directions as columns, and their variances.
        self.directions = np.linalg.qr(directions)[0]
        self.variances = (lengths / (lengths[0] or 1.0)) ** 2
        #: Per feature, the variance not yet explained.
        self.remaining = np.einsum("ij,ij->j", factor, factor)
        self.total = self.remaining.sum()
        #: An orthonormal basis of the scores of the components so far.
        self.explained = np.zeros((rows, 0))
        self._dense_scores = factor @ self.directions

    def new_part(self, scores: Array) -> Array:
        return scores - self.explained @ (self.explained.T @ scores)

    def scores(self, loadings: Array) -> Array:
        """The scores of sparse loadings, less what earlier components explain."""
        used = np.flatnonzero(loadings.any(axis=1))
        if len(used) > len(loadings) / 10:  # gathering columns costs more than it saves
            return self.new_part(self.factor @ loadings)
        return self.new_part(self.factor[:, used] @ loadings[used])

    def pull(self, scores: Array) -> Array:
        """The size of each feature's covariance with each column, good enough to rank them."""
        return np.abs(scores.T.astype(np.float32) @ self._rough)

    def adjusted(self, loadings: Array) -> Array:
        """The variance of each column's scores that the columns before it do not explain."""
        return np.diagonal(np.linalg.qr(self.factor @ loadings, mode="r")) ** 2

    def leading(self, count: int) -> tuple[Array, float]:
        """The dense directions with the most variance left, and the most that one has."""
        _, values, right = np.linalg.svd(self.new_part(self._dense_scores), full_matrices=False)
        return self.directions @ right[:count].T, values[0] ** 2

    def explain(self, loading: Array) -> None:
        score = self.new_part(self.scores(loading[:, None]))
        if (length := np.linalg.norm(score)) ** 2 > NEGLIGIBLE:
            self.explained = np.hstack([self.explained, score / length])
            self.remaining = self.remaining - self.pull(self.explained[:, -1]) ** 2
