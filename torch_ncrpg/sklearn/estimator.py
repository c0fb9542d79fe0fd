"""`SparsePCA`."""

import numbers
import warnings
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from . import penalised
from .counted import counted_components
from .variance import Array, Variance

_FLOATS = [np.float64, np.float32]


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components with exact zeros, started from dense PCA.

    Rescaling all of the data changes nothing. As in PCA, features count by their variance: put a
    `StandardScaler` in front if their units differ.

    Args:
        n_components: By default, `min(n_samples, n_features)`.
        alpha: The weight of the l1 penalty, relative to the variance of the dense component.
        n_nonzero: The number of nonzeros in each component, or a list with one for each. It
            replaces `alpha`. Constant features and orthogonality can leave fewer.
        orthogonal: Keep the components orthonormal, on the Stiefel manifold.
        random_state: Seeds the dense PCA when samples and features both exceed 2,000.
        tol, max_iter: For `solve`.

    Attributes:
        components_: Unit rows, `(n_components, n_features)`.
        explained_variance_: The variance of each component's scores that the earlier ones do not
            explain (the adjusted variance).
        explained_variance_ratio_: The same, as a share of the total variance.
        mean_: The mean of each feature.

    >>> from sklearn.datasets import load_digits
    >>> model = SparsePCA(3, n_nonzero=8).fit(load_digits().data)
    >>> (model.components_ != 0).sum(axis=1).tolist()
    [8, 8, 8]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "n_components": [None, Interval(numbers.Integral, 1, None, closed="left")],
        "alpha": [Interval(numbers.Real, 0, None, closed="left")],
        "n_nonzero": [None, Interval(numbers.Integral, 1, None, closed="left"), "array-like"],
        "orthogonal": ["boolean"],
        "random_state": ["random_state"],
        "tol": [Interval(numbers.Real, 0, None, closed="neither")],
        "max_iter": [Interval(numbers.Integral, 1, None, closed="left")],
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 0.05,
        n_nonzero: Any = None,
        orthogonal: bool = False,
        random_state: Any = None,
        tol: float = 1e-5,
        max_iter: int = 1000,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.n_nonzero = n_nonzero
        self.orthogonal = orthogonal
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any = None) -> "SparsePCA":
        self._validate_params()
        data = check_array(X, dtype=_FLOATS, ensure_min_samples=2, estimator=self, input_name="X")
        count = self.n_components or min(data.shape)
        if count > min(data.shape):
            raise ValueError(
                f"n_components={count} must be at most min(n_samples, n_features), with "
                f"n_samples={data.shape[0]} and n_features={data.shape[1]}."
            )
        counts = self._counts(count, data.shape[1])

        mean, low, high = data.mean(axis=0, dtype=np.float64), data.min(axis=0), data.max(axis=0)
        mean = np.where(low == high, low, mean)  # so that constant columns become exactly zero
        unit = float(np.maximum(high - mean, mean - low).max()) or 1.0
        centred = data - mean
        centred /= unit
        total = np.linalg.norm(centred) ** 2
        variance = Variance(centred, count + 5, self.random_state)
        loadings = self._loadings(variance, count, counts)

        peaks = loadings[np.abs(loadings).argmax(axis=0), np.arange(count)]
        adjusted = variance.adjusted(loadings)
        share = adjusted / (variance.total or 1.0)
        validate_data(self, X, skip_check_array=True)
        self.components_ = (loadings * np.sign(peaks) + 0.0).T.astype(data.dtype)
        self.mean_, self.n_components_ = mean.astype(data.dtype), count
        self.explained_variance_ratio_ = share
        self.explained_variance_ = share * (total / (len(data) - 1)) * unit * unit
        return self

    def transform(self, X: Any) -> Array:
        """The least-squares coefficients of the centred samples on the components."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_FLOATS, reset=False)
        return (X - self.mean_) @ np.linalg.pinv(self.components_)

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        X = check_array(X, dtype=_FLOATS)
        if X.shape[1] != self.n_components_:
            raise ValueError(f"X has {X.shape[1]} columns: pass {self.n_components_} coefficients.")
        return X @ self.components_ + self.mean_

    def _counts(self, count: int, n_features: int) -> list[int] | None:
        if self.n_nonzero is None:
            return None
        counts = [self.n_nonzero] * count if np.ndim(self.n_nonzero) == 0 else list(self.n_nonzero)
        whole = all(isinstance(k, numbers.Integral) and 1 <= int(k) <= n_features for k in counts)
        if len(counts) != count or not whole:
            raise ValueError(
                f"n_nonzero must be a whole number from 1 to n_features={n_features}, or a list "
                f"of {count} such numbers; got {self.n_nonzero}."
            )
        return counts

    def _loadings(self, variance: Variance, count: int, counts: list[int] | None) -> Array:
        options = {"tol": self.tol, "max_iter": self.max_iter}
        results: list[Any] = []
        if counts is not None:
            loadings = counted_components(variance, counts, orthogonal=self.orthogonal)
            if self.orthogonal:  # refine jointly, with the zeros held by a prohibitive weight
                weights = np.where(loadings == 0, 1e4, 0.0)
                loadings, results = penalised.orthogonal(variance, loadings, weights, **options)
        elif self.orthogonal:
            start = variance.directions[:, :count]
            loadings, results = penalised.orthogonal(variance, start, self.alpha, **options)
        else:
            loadings, results = penalised.one_by_one(variance, count, self.alpha, **options)
        self.n_iter_ = max([1, *(result.iterations for result in results)])
        for result in results:
            if not result.converged:
                warnings.warn(f"SparsePCA {result.status}.", ConvergenceWarning, stacklevel=3)
        return loadings

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
