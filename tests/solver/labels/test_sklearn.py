"""`invgft.sklearn.GFT` among scikit-learn's own tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_array

import invgft
from invgft.sklearn import GFT

IRIS = load_iris(as_frame=True)
FLOWERS = IRIS.data.set_axis([*"abcd"], axis=1)
SPECIES = np.repeat([0, 1], 30)
FRAMES = [
    FLOWERS[kind == IRIS.target].sample(25, random_state=seed).corr()
    for seed, kind in enumerate(SPECIES)
]
X = np.array(FRAMES)


def test_it_maps_both_ways_and_survives_a_clone_and_a_pickle():
    fitted = pickle.loads(pickle.dumps(clone(GFT(shrinkage=0.1)).fit(X)))
    z = fitted.transform(X)
    assert_array_equal(z, invgft.forward(X, shrinkage=0.1))
    assert_allclose(fitted.inverse_transform(z), 0.9 * X + 0.1 * np.eye(4), atol=1e-12)


def test_features_are_named_by_pair():
    plain = GFT().fit(X)
    assert plain.get_feature_names_out()[[0, -1]].tolist() == ["x0:x1", "x2:x3"]
    assert plain.get_feature_names_out([*"pqrs"])[3] == "q:r"
    labelled = GFT().set_output(transform="pandas").fit(FRAMES)
    z = labelled.transform([frame.iloc[::-1, ::-1] for frame in FRAMES])
    assert list(z) == ["a:b", "a:c", "a:d", "b:c", "b:d", "c:d"]
    assert_allclose(labelled.inverse_transform(z), X, atol=1e-12)


def test_a_pipeline_under_cross_validation_and_grid_search():
    pipeline = make_pipeline(GFT(), StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, X, SPECIES, cv=3).mean() > 0.95
    search = GridSearchCV(pipeline, {"gft__shrinkage": [1.0, None]}, cv=3).fit(X, SPECIES)
    assert search.best_params_ == {"gft__shrinkage": None}  # a shrinkage of 1 leaves nothing
    assert search.best_estimator_[:-1].get_feature_names_out()[0] == "x0:x1"


def test_a_pipeline_knows_its_input():
    pipeline = make_pipeline(GFT(), StandardScaler()).fit(FRAMES)
    assert (pipeline.n_features_in_, pipeline.feature_names_in_.tolist()) == (4, [*"abcd"])
    assert not hasattr(pipeline.fit(X), "feature_names_in_")


class OfRows(GFT):
    """scikit-learn checks only what takes two axes. So each row becomes a one-factor matrix."""

    def fit(self, X, y=None):
        return super().fit(self._matrices(X), y)

    def transform(self, X):
        return super().transform(self._matrices(X))

    def _matrices(self, X):
        loadings = 0.9 * np.tanh(check_array(X, dtype=np.float64))
        C = np.where(np.eye(loadings.shape[1]), 1, loadings[:, None] * loadings[:, :, None])
        return [pd.DataFrame(each, X.columns, X.columns) for each in C] if hasattr(X, "iloc") else C

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


def test_scikit_learns_own_checks():
    outcomes = estimator_checks.check_estimator(OfRows(), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_set_output_transform,
    ],
)
def test_its_checks_of_feature_names(check):
    check("OfRows", OfRows())


def test_misuse_is_refused():
    with pytest.raises(NotFittedError):
        GFT().transform(X)
    for misuse, words in [
        (lambda: GFT().fit(X[0]), r"\(m, n, n\)"),
        (lambda: GFT(shrinkage=2).fit(X), "shrinkage"),
        (lambda: GFT().fit(X).transform(X[:, :3, :3]), "expecting 4"),
        (lambda: GFT().fit(X).inverse_transform(np.zeros((2, 3))), r"\(m, 6\)"),
    ]:
        with pytest.raises(invgft.InvalidInput, match=words):
            misuse()
