"""The transformation as a step of a scikit-learn Pipeline."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "invgft.sklearn needs scikit-learn. Install the extra `sklearn`.", name="sklearn"
    ) from error

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._forward.forward import forward
from invgft._forward.options import ForwardOptions
from invgft._inverse.inverse import inverse
from invgft._tables.arguments import Names, over_both_axes, over_pairs, read_matrices
from invgft._tables.families import pair_names

__all__ = ["GFT"]


class GFT(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Turns each correlation matrix into its z: a row of n(n-1)/2 unconstrained features.

    Fitting learns only the variables, so nothing leaks between the folds of a cross-validation.
    The matrices are an array of shape (m, n, n), or a list of DataFrames, which are aligned by
    label and give the features their names.

    Args:
        shrinkage: A share s from 0 to 1. (1 - s) C + s I is mapped in place of C, which is the
            remedy for matrices from fewer observations than variables.

    Attributes:
        n_variables_: The n of the matrices that were fitted.
        labels_: The names of their variables, or None if they had none.
    """

    def __init__(self, shrinkage: float | None = None) -> None:
        self.shrinkage = shrinkage

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Note the variables of `X`, of shape (m, n, n). `y` is ignored."""
        ForwardOptions(shrinkage=self.shrinkage)
        labels = read_matrices(X[0] if isinstance(X, list | tuple) and X else X, "X")[1]
        self.n_variables_, self.labels_ = _matrices(X, Names(labels)).shape[-1], labels
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """z of shape (m, d), for `X` of shape (m, n, n). It raises as `invgft.forward` does."""
        check_is_fitted(self)
        C = _matrices(X, Names(self.labels_))
        if C.shape[-1] != self.n_variables_:
            raise InvalidInput(
                f"X has {C.shape[-1]} variables, but GFT was fitted on {self.n_variables_}."
            )
        return forward(C, shrinkage=self.shrinkage)

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Correlation matrices of shape (m, n, n), for any `X` of shape (m, d).

        Shrinkage is not undone, since the result might then be no correlation matrix.
        """
        check_is_fitted(self)
        z = as_floats(over_pairs(X, Names(self.labels_), "column", "X"), "X")
        d = self.n_variables_ * (self.n_variables_ - 1) // 2
        if z.shape[1:] != (d,):
            raise InvalidInput(f"X has shape {z.shape}, but GFT was fitted for shape (m, {d}).")
        return inverse(z).C

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> NDArray[Any]:
        """A name such as oil:gold for each feature.

        `input_features` names the n variables. By default they are `labels_`, or else x0, x1, ...
        """
        check_is_fitted(self)
        labels = self.labels_ or tuple(f"x{index}" for index in range(self.n_variables_))
        if input_features is not None:
            given = tuple(map(str, input_features))
            if len(given) != len(labels) or (self.labels_ and given != labels):
                raise InvalidInput(
                    f"input_features must name the {len(labels)} variables that were fitted."
                )
            labels = given
        return np.array(pair_names(len(labels), labels, "column"), object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def _matrices(X: Any, names: Names) -> Floats:
    if isinstance(X, list | tuple):
        X = [over_both_axes(matrix, names, "X") for matrix in X]
    C = as_floats(over_both_axes(X, names, "X"), "X")
    if C.ndim != 3 or C.shape[1] != C.shape[2]:
        raise InvalidInput(f"X has shape {C.shape}. Pass a matrix for each sample: (m, n, n).")
    return C
