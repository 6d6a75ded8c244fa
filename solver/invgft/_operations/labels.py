"""What the readers and writers of files need of `_tables`."""

from invgft._core.options import option
from invgft._tables import cells, words
from invgft._tables.elements import unfold
from invgft._tables.families import pair_names, size_for
from invgft._tables.frames import ArrowFileTable, text_of
from invgft._tables.grid import Grid, Row, Selection
from invgft._tables.groups import groups_in
from invgft._tables.headers import STATUS
from invgft._tables.matrices import check_order, matrices_in
from invgft._tables.observations import Observations, observations_in
from invgft._tables.outline import GridTable
from invgft._tables.stacks import layout_remedy
from invgft._tables.table import Batch, Block, Hints, Labels, Table, Texts, as_texts
from invgft._tables.vectors import check_length, one_column_note, refusing_matrices, vectors_in

__all__ = [
    "STATUS",
    "ArrowFileTable",
    "Batch",
    "Block",
    "Grid",
    "GridTable",
    "Hints",
    "Labels",
    "Observations",
    "Row",
    "Selection",
    "Table",
    "Texts",
    "as_texts",
    "cells",
    "check_length",
    "check_order",
    "groups_in",
    "layout_remedy",
    "matrices_in",
    "observations_in",
    "one_column_note",
    "option",
    "pair_names",
    "refusing_matrices",
    "size_for",
    "text_of",
    "unfold",
    "vectors_in",
    "words",
]
