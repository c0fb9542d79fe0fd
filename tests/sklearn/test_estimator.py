import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_ncrpg.sklearn import SparsePCA

MODES = [{}, {"orthogonal": True}, {"n_nonzero": 6}, {"n_nonzero": 6, "orthogonal": True}]
every = pytest.mark.parametrize("options", MODES, ids=str)
DIGITS = load_digits().data


@parametrize_with_checks([SparsePCA(), SparsePCA(2, orthogonal=True), SparsePCA(2, n_nonzero=1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "options", [{"alpha": 0}, {"alpha": 0, "orthogonal": True}, {"n_nonzero": 64}]
)
def test_without_sparsity_it_is_pca(options):
    ours, dense = SparsePCA(4, **options).fit(DIGITS), PCA(4).fit(DIGITS)
    np.testing.assert_allclose(ours.components_, dense.components_, atol=1e-6)
    np.testing.assert_allclose(ours.explained_variance_, dense.explained_variance_)
    np.testing.assert_allclose(ours.explained_variance_ratio_, dense.explained_variance_ratio_)
    np.testing.assert_allclose(ours.transform(DIGITS), dense.transform(DIGITS), atol=1e-4)


@every
def test_components_variance_and_transforms(options):
    model = SparsePCA(4, **options).fit(DIGITS)
    components, centred = model.components_, DIGITS - DIGITS.mean(0)
    assert (components == 0).mean() > 0.4 and not components[:, DIGITS.std(0) == 0].any()
    if "n_nonzero" in options:
        assert (components != 0).sum(1).tolist() == [6] * 4
    if options.get("orthogonal"):
        np.testing.assert_allclose(components @ components.T, np.eye(4), atol=1e-13)
    scores = centred @ components.T
    left = scores[:, 3] - scores[:, :3] @ np.linalg.lstsq(scores[:, :3], scores[:, 3])[0]
    assert model.explained_variance_[3] == pytest.approx(left.var(ddof=1))
    residual = DIGITS - model.inverse_transform(model.transform(DIGITS))
    np.testing.assert_allclose(residual @ components.T, 0, atol=1e-9)


def test_the_first_component_against_every_support():
    data = load_breast_cancer().data[:, :12]
    data = (data - data.mean(0)) / data.std(0)
    covariance = np.cov(data.T)
    best = max(
        np.linalg.eigvalsh(covariance[np.ix_(s, s)])[-1]
        for s in itertools.combinations(range(12), 4)
    )
    assert SparsePCA(1, n_nonzero=4).fit(data).explained_variance_[0] == pytest.approx(best)


@every
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_and_data_frames(options, unit):
    frame = pd.DataFrame(DIGITS * unit).add_prefix("pixel")
    model = SparsePCA(3, **options).set_output(transform="pandas").fit(frame)
    np.testing.assert_allclose(
        model.components_, SparsePCA(3, **options).fit(DIGITS).components_, atol=1e-3
    )
    assert list(model.transform(frame).columns) == ["sparsepca0", "sparsepca1", "sparsepca2"]


@every
def test_wide_data_forms_no_square_matrix(options):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20, 30_000))
    data[:, :6] += 30 * rng.normal(size=(20, 1))
    tracemalloc.start()
    model = SparsePCA(2, **options).fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * data.nbytes and np.flatnonzero(model.components_[0]).tolist() == list(
        range(6)
    )


@every
def test_data_without_variance(options):
    model = SparsePCA(2, **options).fit(np.full((5, 8), 0.1))
    assert not model.explained_variance_ratio_.any() and np.isfinite(model.components_).all()


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, [[1, np.nan], [2, 3]], "NaN"),
        ({"n_components": 99}, DIGITS, "at most"),
        ({"n_nonzero": [1, 2]}, DIGITS, "n_nonzero"),
        ({"alpha": -1}, DIGITS, "alpha"),
    ],
)
def test_bad_input(options, data, message):
    with pytest.raises(ValueError, match=message):
        SparsePCA(**options).fit(data)


def test_a_very_sparse_first_component_leaves_the_main_direction_to_a_dense_one():
    data = scale(load_breast_cancer().data)
    counts = [6, 25, 28, 19]
    model = SparsePCA(4, n_nonzero=counts).fit(data)
    assert np.count_nonzero(model.components_, axis=1).tolist() == counts
    dense = PCA(4).fit(data).explained_variance_ratio_.sum()
    assert model.explained_variance_ratio_.sum() > 0.9 * dense
