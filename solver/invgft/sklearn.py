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
from invgft._tables.arguments import unlabel
from invgft._tables.families import pair_names
from invgft._tables.labelled import Names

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
        n_features_in_: The n of the matrices that were fitted.
        feature_names_in_: The labels of their variables, if they had any.
    """

    def __init__(self, shrinkage: float | None = None) -> None:
        self.shrinkage = shrinkage

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Note the variables of `X`, of shape (m, n, n). `y` is ignored.

        Raises:
            InvalidInput: For a wrong shape or `shrinkage`, or labels that differ between matrices.
        """
        ForwardOptions(shrinkage=self.shrinkage)
        C, names = _matrices(X, None)
        self.n_features_in_ = C.shape[-1]
        self.__dict__.pop("feature_names_in_", None)
        if names and names.variables:
            self.feature_names_in_ = np.array(names.variables, object)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """z of shape (m, d), for `X` of shape (m, n, n).

        Raises:
            InvalidInput: For other variables than were fitted, and as `invgft.forward` does.
        """
        C, _ = _matrices(X, self._names())
        if C.shape[-1] != self.n_features_in_:
            raise InvalidInput(
                f"X has {C.shape[-1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Pass matrices of that size."
            )
        return forward(C, shrinkage=self.shrinkage)

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Correlation matrices of shape (m, n, n), for any `X` of shape (m, d).

        Shrinkage is not undone, since the result might then be no correlation matrix.

        Raises:
            InvalidInput: For a wrong shape, or names of pairs in another order than the features.
        """
        z = as_floats(unlabel(X, "X", "d", self._names())[0], "X")
        d = self.n_features_in_ * (self.n_features_in_ - 1) // 2
        if z.shape[1:] != (d,):
            raise InvalidInput(f"X has shape {z.shape}, but GFT was fitted for shape (m, {d}).")
        return inverse(z).C

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> NDArray[Any]:
        """A name such as oil:gold for each feature.

        Args:
            input_features: The n variables. By default `feature_names_in_`, or else x0, x1, ...

        Raises:
            InvalidInput: If `input_features` are not the variables that were fitted.
        """
        fitted, n = self._names().variables, self.n_features_in_
        labels = fitted or tuple(f"x{index}" for index in range(n))
        if input_features is not None:
            labels = tuple(map(str, input_features))
        if fitted and labels != fitted:
            raise InvalidInput("input_features is not equal to feature_names_in_. Leave it out.")
        if len(labels) != n:
            raise InvalidInput(f"input_features should have length equal to the {n} variables.")
        return np.array(pair_names(n, labels, "column"), object)

    def _names(self) -> Names:
        check_is_fitted(self)
        return Names(tuple(getattr(self, "feature_names_in_", ())) or None)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def _matrices(X: Any, names: Names | None) -> tuple[Floats, Names | None]:
    C, names = unlabel(X, "X", "nn", names)
    C = as_floats(C, "X")
    if C.ndim != 3 or C.shape[1] != C.shape[2]:
        raise InvalidInput(f"X has shape {C.shape}. Pass a matrix for each sample: (m, n, n).")
    return C, names
