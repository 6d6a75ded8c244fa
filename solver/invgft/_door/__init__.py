"""The one way into the solver for the service, the adapters and the benchmarks. Not for users."""

from invgft._blocks.pattern import as_sizes, as_tables
from invgft._calculus.outcome import plain
from invgft._calculus.solved import source_of
from invgft._core import cost
from invgft._core.arrays import Floats, as_floats, as_real, fingerprint
from invgft._core.options import (
    OPTION_NAMES,
    Method,
    OptionKeywords,
    Options,
    check_choice,
    check_count,
    check_flag,
    check_names,
    suggestion,
)
from invgft._core.report import COUNTS
from invgft._core.rules import LARGEST_IN_LANES, MAX_Z
from invgft._core.solution import FIELDS, Iterate, concatenate
from invgft._core.threads import one_blas_thread
from invgft._core.vecl import Order, matrix_size, pairs, unvecl
from invgft._door.operation import Field, Fields, Input, Operation, item_shape
from invgft._door.table import INVERSE, OPERATIONS, STEP
from invgft._forward.forward import (
    FORWARD_OPTION_NAMES,
    ForwardOptions,
    announce,
    check_square,
    describe_repair,
    explain,
    labelled,
    transform,
)
from invgft._inverse.inverse import announce_failures, as_start
from invgft._inverse.solve import solve

__all__ = [
    "COUNTS",
    "FIELDS",
    "FORWARD_OPTION_NAMES",
    "INVERSE",
    "LARGEST_IN_LANES",
    "MAX_Z",
    "OPERATIONS",
    "OPTION_NAMES",
    "STEP",
    "Field",
    "Fields",
    "Floats",
    "ForwardOptions",
    "Input",
    "Iterate",
    "Method",
    "Operation",
    "OptionKeywords",
    "Options",
    "Order",
    "announce",
    "announce_failures",
    "as_floats",
    "as_real",
    "as_sizes",
    "as_start",
    "as_tables",
    "check_choice",
    "check_count",
    "check_flag",
    "check_names",
    "check_square",
    "concatenate",
    "cost",
    "describe_repair",
    "explain",
    "fingerprint",
    "item_shape",
    "labelled",
    "matrix_size",
    "one_blas_thread",
    "pairs",
    "plain",
    "solve",
    "source_of",
    "suggestion",
    "transform",
    "unvecl",
]
