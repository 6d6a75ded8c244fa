"""The transformation on DataFrames, which keeps their labels and dates both ways.

A frame is read as a file is: by its names, in any order, wide or long. So is one of polars,
and a table of Arrow. The results are always those of pandas.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    import pandas as pd
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "invgft.pandas needs pandas. Install the extra `pandas`.", name="pandas"
    ) from error

from invgft._core.errors import ConvergenceWarning, InvalidInput
from invgft._core.options import Options, check_count
from invgft._forward.forward import Errors, check_errors, warn_of_statuses
from invgft._forward.options import ForwardOptions
from invgft._forward.transform import transform
from invgft._inverse.solve import solve
from invgft._tables.families import pair_names
from invgft._tables.frames import FrameTable, is_arrow, is_frame, is_pandas, text_of
from invgft._tables.labelled import LabelledArray
from invgft._tables.matrices import matrices_in
from invgft._tables.table import REAL, Batch, Hints, Layout, Texts
from invgft._tables.vectors import vectors_in

__all__ = ["forward", "inverse"]

_LABELS = "invgft_labels"  # in `attrs`: labels that are integers, which a pair's name cannot show


def forward(
    frame: Any,
    *,
    column: str | None = None,
    layout: Layout | None = None,
    errors: Errors = "raise",
    threads: int | None = None,
    **options: Any,
) -> Any:
    """The z of labelled correlation matrices, under names such as oil:gold.

    Args:
        frame: One matrix; a stack of them, as `rolling().corr()` gives; a long table with a row
            for each pair; or a table with a matrix in each row. A matrix of a stack that is all
            NaN, as before a window has filled, gives a row of NaN and no warning.
        column: The column of values in a long table, or the stem of the columns to read.
        layout: "flat" or "vech", if each row holds a matrix under names that do not tell.
        errors: "raise" refuses the whole call for one bad matrix. "nan" gives it NaN, and warns.
        threads: The most cores to use. None means all that are useful.
        **options: Those of `invgft.forward`, such as `standardize`, `shrinkage` and `order`.

    Returns:
        For one matrix, a Series over the pairs. Otherwise a DataFrame with a column for each pair,
        whose index holds the dates or other keys.

    Raises:
        InvalidInput: If the labels disagree, or for a bad matrix, naming its key and its cell.
    """
    check_errors(errors)
    check_count("threads", threads, least=1)
    settings = ForwardOptions.parse(options, ("column", "layout", "errors", "threads"))
    frame = _as_pandas(frame, "frame")
    table = FrameTable(frame.to_frame() if frame.ndim == 1 else frame)
    [batch] = matrices_in(table, Hints(column=column, layout=layout))
    _warn_of_notes(batch)
    index, n = _index(table, batch), batch.values.shape[-1]
    present = _present(batch, index)
    for item, fault in batch.faults.items():
        if errors == "raise":
            raise InvalidInput(f"Matrix {_key(index, item)}: {fault}")

    matrices = batch.values[present] if index is not None else batch.values[0]
    result = transform(matrices, settings, batch.labels, threads)
    warn_of_statuses(
        result, errors, 3, None if index is None else lambda i: _key(index, present[i])
    )
    z = np.full((len(batch.values), n * (n - 1) // 2), np.nan)
    z[present] = result.z
    names = pd.Index(pair_names(n, batch.labels, settings.order), name=_axis_name(frame))
    labelled = pd.Series(z[0], names, name="z") if index is None else pd.DataFrame(z, index, names)
    if frame.ndim == 2 and frame.columns.dtype.kind in "iu" and batch.labels:
        labelled.attrs[_LABELS] = frame.columns.tolist()
    return labelled


def inverse(
    z: Any,
    *,
    column: str | None = None,
    n: int | None = None,
    threads: int | None = None,
    **options: Any,
) -> Any:
    """The correlation matrices of a labelled z, with their variables and dates.

    Args:
        z: A Series over the pairs; a DataFrame with a z in each row; or a long table with a row for
            each pair. Names such as oil:gold may come in any order, and beside other columns. A row
            that is all NaN gives a matrix of NaN and no warning.
        column: The column of values in a long table, or the stem of the columns to read.
        n: The number of variables. With it, rows that form a correlation matrix are taken as z.
        threads: The most cores to use. None means all that are useful.
        **options: Those of `invgft.inverse`, such as `tol`. `order` matters only without names.

    Returns:
        For one z, its matrix as a DataFrame. Otherwise the matrices stacked as `rolling().corr()`
        stacks them. The variables come in the order in which the names first mention them.

    Raises:
        InvalidInput: If the names are ambiguous or lack a pair, if the rows form correlation
            matrices, or for a bad value in a single z.

    Warns:
        ConvergenceWarning: If an item has no answer, naming its key and the cause.
    """
    check_count("threads", threads, least=1)
    settings = Options.parse(options, ("column", "n", "threads"))
    if settings.history:
        raise InvalidInput("A DataFrame has no room for a history. Use invgft.inverse.")
    z = _as_pandas(z, "z")
    table = FrameTable(z.to_frame("z") if z.ndim == 1 and z.index.nlevels > 1 else z)
    [batch] = vectors_in(table, Hints(column=column, n=n), settings.order)
    _warn_of_notes(batch)
    index = _index(table, batch) if batch.keys else None
    present = _present(batch, index)
    solution = solve(batch.values[present], None, settings, threads)
    if len(failed := np.flatnonzero(~solution.converged)):
        item = present[failed[0]]
        reason = batch.faults.get(item) or str(solution.reason[failed[0]])
        if index is None and solution.status[0] == "invalid_input":
            raise InvalidInput(reason)
        which = "" if index is None else f" Item {_key(index, item)}:"
        message = f"{len(failed):,} of {len(batch.values):,} items have no answer.{which} {reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    m, n = len(batch.values), solution.C.shape[-1]
    C = np.full((m, n, n), np.nan)
    C[present] = solution.C
    originals = {text_of(label): label for label in z.attrs.get(_LABELS, ())}
    labels = [originals.get(label, label) for label in batch.labels] if batch.labels else range(n)
    variables = pd.Index(labels, name=_axis_name(z))
    if index is None:
        return pd.DataFrame(C[0], variables, variables)
    outer = [index.get_level_values(level).repeat(n) for level in range(index.nlevels)]
    rows = pd.MultiIndex.from_arrays([*outer, variables.take(np.tile(np.arange(n), m))])
    return pd.DataFrame(C.reshape(m * n, n), rows, variables)


def _as_pandas(frame: Any, name: str) -> Any:
    frame = frame.to_pandas() if isinstance(frame, LabelledArray) else frame
    if not is_frame(frame):
        raise InvalidInput(
            f"{name} is of type {type(frame).__name__}, and has no labels. "
            "Pass a DataFrame or a Series, or use the function of that name in invgft."
        )
    if not frame.shape[-1]:
        raise InvalidInput(f"{name} has no columns.")
    if is_arrow(frame):
        return frame.to_pandas()
    return frame if is_pandas(frame) else pd.DataFrame(frame.to_dict(as_series=False))


def _warn_of_notes(batch: Batch) -> None:
    """Tell of rows that were set aside. That columns were, the result shows by its names."""
    for note in batch.notes:
        if note.startswith("Set aside the row"):
            warnings.warn(note, UserWarning, stacklevel=3)


def _axis_name(frame: Any) -> Any:
    """The name of the axis of the variables or the pairs, such as Ticker."""
    return frame.axes[-1].name


def _present(batch: Batch, index: Any) -> Any:
    """The items to compute: all but those of a batch that hold no number at all."""
    empty = np.asarray(np.isnan(batch.values).all(axis=tuple(range(1, batch.values.ndim))))
    empty &= index is not None and batch.values.size > 0
    empty[list(batch.faults)] = False  # a contradiction leaves no number either
    return np.flatnonzero(~empty)


def _key(index: Any, item: int) -> str:
    return f"{text_of(index[item])!r:.80}"


def _index(table: FrameTable, batch: Batch) -> Any:
    """The keys of the items in their own types, or None for a single item that has none."""
    if batch.shape == ():
        return None
    levels = [_restored(table, name, texts) for name, texts in batch.keys.items()]
    # Row numbers and measurements are no part of an index that has something better.
    better = [level for level, telling in levels if telling]
    chosen: Sequence[Any] = better or [level for level, _ in levels[:1]]
    if len(chosen) > 1:
        return pd.MultiIndex.from_arrays(chosen)
    return chosen[0] if chosen else pd.RangeIndex(len(batch.values))


def _restored(table: FrameTable, name: str, texts: Texts) -> tuple[Any, bool]:
    """A key as the values that its texts came from, and whether it says which item is which."""
    for column in table.columns:
        if column.name == name:
            known, firsts = np.unique(table.texts(column.place), return_index=True)
            if np.isin(texts, known).all():
                source, in_index = table.values(column.place), column.place < table.index_columns
                level = pd.Index(
                    source, name=source.name if in_index else name, tupleize_cols=False
                )
                numbering = isinstance(source, pd.RangeIndex) and source.name is None
                telling = not numbering if in_index else column.kind != REAL or column.named_as_key
                return level.take(firsts[np.searchsorted(known, texts)]), telling
    return pd.Index(texts.tolist()), True
