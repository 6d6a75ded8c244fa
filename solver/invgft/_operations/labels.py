"""The labelled model, for the readers and writers of files and for the client."""

from invgft._tables import cells, words
from invgft._tables.arguments import Names, check_same, read_z
from invgft._tables.elements import unfold
from invgft._tables.families import pair_names, size_for
from invgft._tables.frames import text_of
from invgft._tables.headers import named
from invgft._tables.matrices import check_order, matrices_in
from invgft._tables.stacks import layout_remedy
from invgft._tables.table import (
    BLANK,
    INTEGER,
    MISSING,
    REAL,
    TEXT,
    Batch,
    Block,
    Column,
    Hints,
    Labels,
    Table,
    Texts,
)
from invgft._tables.vectors import check_length, one_column_note, vectors_in

__all__ = [
    "BLANK",
    "INTEGER",
    "MISSING",
    "REAL",
    "TEXT",
    "Batch",
    "Block",
    "Column",
    "Hints",
    "Labels",
    "Names",
    "Table",
    "Texts",
    "cells",
    "check_length",
    "check_order",
    "check_same",
    "layout_remedy",
    "matrices_in",
    "named",
    "one_column_note",
    "pair_names",
    "read_z",
    "size_for",
    "text_of",
    "unfold",
    "vectors_in",
    "words",
]
