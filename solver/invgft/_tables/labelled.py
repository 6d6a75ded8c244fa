"""An array that remembers which variables it is about."""

from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._core.vecl import Order
from invgft._tables import words
from invgft._tables.families import pair_names
from invgft._tables.table import Labels

Value = TypeVar("Value")


class Names(NamedTuple):
    """The labels of a call.

    Attributes:
        variables: In the order that all its arrays have.
        rows: The dates or other keys along the last batch axis.
    """

    variables: Labels
    rows: Any = None


class LabelledArray(np.ndarray[Any, np.dtype[np.float64]]):
    """A NumPy array that came from labelled input. Passed on to invgft, it is matched by label.

    Copies, arithmetic, and picking or averaging along batch axes keep the labels. Anything else
    may move the variables, and so drops them. Arithmetic on two arrays that hold the same
    variables in different orders raises InvalidInput. `numpy.asarray` gives the plain array.
    """

    _names: Names | None = None
    _axes = ""  # of one item: n for an axis over the variables, and d for one over their pairs
    _order: Order = "column"

    @property
    def labels(self) -> Labels:
        """The names of the variables, as text."""
        return self._names and self._names.variables

    def to_pandas(self) -> Any:
        """A Series or a DataFrame, with the dates, and the variables or pairs such as oil:gold.

        Raises:
            ValueError: If the array has more than two axes.
        """
        import pandas as pd

        names, indexes = self._names or Names(None), list[Any]([None] * self._batch_axes)
        if indexes:
            indexes[-1] = names.rows
        labels = names.variables
        pairs = labels and pair_names(len(labels), labels, self._order)
        indexes += [pairs if axis == "d" else labels and list(labels) for axis in self._axes]
        if self.ndim > 2:
            raise ValueError(f"The array has shape {self.shape}. Pick one item of it first.")
        return (pd.Series if self.ndim == 1 else pd.DataFrame)(np.asarray(self), *indexes)

    @property
    def _batch_axes(self) -> int:
        return self.ndim - len(self._axes)

    def _passed_on(self, array: Any, rows: Any) -> Any:
        """`array` with these labels, if its items have the shape of these."""
        if type(array) is not np.ndarray or array.dtype.kind != "f" or self._names is None:
            return array
        return with_labels(array, self._axes, Names(self.labels, rows), self._order)

    def __getitem__(self, key: Any) -> Any:
        part, batch = np.asarray(self)[key], self._batch_axes
        picks = list(key) if isinstance(key, tuple) else [key]
        if self._names is None or any(pick is None or np.ndim(pick) > 1 for pick in picks):
            return part
        dots = next((place for place, pick in enumerate(picks) if pick is ...), len(picks))
        before, after = picks[:dots], picks[dots + 1 :]
        picks = [*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after]
        if not all(isinstance(pick, slice) and pick == slice(None) for pick in picks[batch:]):
            return part
        rows, last = self._names.rows, picks[batch - 1]
        stays = batch and (isinstance(last, slice) or batch == 1 == np.ndim(last))
        return self._passed_on(part, rows[last] if stays and rows is not None else None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        named = [x for x in inputs if isinstance(x, LabelledArray) and x._names]
        first, out = named[0] if named else self, options.get("out")
        alike = all([first._is_like(other) for other in named[1:]])  # noqa: C419 (each may raise)
        plain = {name: _plain(value) for name, value in options.items()}
        result = getattr(ufunc, method)(*map(_plain, inputs), **plain)
        if out:
            return out[0] if len(out) == 1 else out
        if not (named and alike and first._names):
            return result
        if method == "__call__" and ufunc.signature is None:
            return first._passed_on(result, first._names.rows)
        axis = options.get("axis", 0)
        if method == "reduce" and isinstance(axis, int) and axis % first.ndim < first._batch_axes:
            return first._passed_on(result, None)
        return result

    def _is_like(self, other: "LabelledArray") -> bool:
        """Whether both have the same labels. The same ones in another order are refused."""
        if not (self._axes and other._axes):
            return self._axes == other._axes
        ours, theirs = self.labels, other.labels
        if not (ours and theirs and sorted(ours) == sorted(theirs)):
            return False
        of_pairs = "d" in self._axes and "d" in other._axes
        if ours != theirs or (of_pairs and not self._lists_pairs_in(other._order)):
            raise InvalidInput(
                f"One array has {words.listed(ours)} in the {self._order} order, and the "
                f"other {words.listed(theirs)} in the {other._order} order. Compute both "
                "alike, or go by position with numpy.asarray."
            )
        return self._axes == other._axes

    def _lists_pairs_in(self, order: Order) -> bool:
        return self._order == order or len(self.labels or ()) <= 3  # for which both orders agree

    def copy(self, order: Any = "C") -> Any:
        """A copy with the same labels."""
        return self._passed_on(np.asarray(self).copy(order), self._names and self._names.rows)

    def astype(self, *args: Any, **options: Any) -> Any:
        """As for any array. Floating types keep the labels."""
        converted = np.asarray(self).astype(*args, **options)
        return self._passed_on(converted, self._names and self._names.rows)

    def sort(self, *args: Any, **options: Any) -> None:
        """As for any array. The labels are dropped."""
        self._names = None
        super().sort(*args, **options)

    def partition(self, *args: Any, **options: Any) -> None:
        """As for any array. The labels are dropped."""
        self._names = None
        super().partition(*args, **options)

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: object) -> Any:
        return self.copy("K")

    def __reduce__(self) -> tuple[Any, ...]:
        return with_labels, (np.asarray(self), self._axes, self._names, self._order)

    def __repr__(self) -> str:
        plain = repr(np.asarray(self))
        return f"{plain}  # of {words.listed(self.labels)}" if self.labels else plain


def with_labels(array: Value, axes: str, names: Names | None, order: Order = "column") -> Value:
    """`array` with those of the `names` that fit it. `axes` are those of one item."""
    if names is None or not isinstance(array, np.ndarray) or array.ndim < max(1, len(axes)):
        return array
    (variables, rows), batch = names, array.ndim - len(axes)
    n = len(variables or ())
    if array.shape[batch:] != tuple(n * (n - 1) // 2 if axis == "d" else n for axis in axes):
        variables = None
    if rows is not None and array.shape[:batch][-1:] != (len(rows),):
        rows = None
    if rows is None and not (axes and variables):
        return array
    labelled = array.view(LabelledArray)
    labelled._names, labelled._axes, labelled._order = Names(variables, rows), axes, order
    return cast(Value, labelled)


def label_fields(result: object, names: Names | None, order: Order = "column", **axes: str) -> None:
    """Give `names` to the fields of a result whose `axes` are given."""
    for field in axes if names else ():
        vars(result)[field] = with_labels(getattr(result, field), axes[field], names, order)


def names_in(array: LabelledArray, axes: str, order: Order, name: str) -> Names | None:
    """The labels of the argument `name`, if its last axes are these. A z must be in `order`."""
    if array._names is None or not array._axes.endswith(axes):
        return None
    if axes == "d" and not array._lists_pairs_in(order):
        raise InvalidInput(
            f"{name} was computed in the {array._order} order. Set the option order to that."
        )
    return array._names if array._axes == axes else Names(array.labels)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return np.asarray(value) if isinstance(value, LabelledArray) else value
