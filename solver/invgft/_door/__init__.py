"""The one way into the solver for the service, the adapters and the benchmarks. Not for users.

Work goes through `OPERATIONS`. Each entry describes its inputs, options, fields and cost, and has
a `compute` with one signature, in which a bad item only gets a status. The other names check
arguments in the library's own words, and turn fields back into the library's results.
"""

from invgft._blocks.likelihood import check_arguments as check_block_arguments
from invgft._blocks.pattern import as_groups, as_sizes, as_tables
from invgft._calculus.likelihood import add_up
from invgft._core.arrays import Floats, as_floats, as_real
from invgft._core.options import (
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
from invgft._core.result import Result, announce_failures
from invgft._core.rules import MAX_Z
from invgft._core.solution import FIELDS, Iterate, concatenate, source_of
from invgft._core.threads import one_blas_thread, usable_cores
from invgft._core.vecl import Order, matrix_size, pairs, unvecl
from invgft._door.conditioning import conditioning
from invgft._door.operation import Extents, Field, Fields, Input, Operation, item_shape
from invgft._door.sessions import advance_session, resume_session
from invgft._door.table import OPERATIONS, warm_up
from invgft._forward.forward import announce, check_errors, check_square, describe_repair, labelled
from invgft._forward.options import ForwardOptions
from invgft._forward.transform import explain, transform
from invgft._inverse.inverse import as_start
from invgft._inverse.solve import solve
from invgft._kernels.cache import cache_dir
from invgft._kernels.lazy import Unavailable, compile_kernels
from invgft._models.filter import assemble as assemble_filter
from invgft._models.filter import check_arguments as check_filter_arguments

OPTION_NAMES, FORWARD_OPTION_NAMES = Options.names(), ForwardOptions.names()

__all__ = [
    "COUNTS",
    "MAX_Z",
    "OPERATIONS",
    "Extents",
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
    "Result",
    "Unavailable",
    "add_up",
    "advance_session",
    "announce",
    "announce_failures",
    "as_floats",
    "as_groups",
    "as_real",
    "as_sizes",
    "as_start",
    "as_tables",
    "assemble_filter",
    "cache_dir",
    "check_block_arguments",
    "check_choice",
    "check_count",
    "check_errors",
    "check_filter_arguments",
    "check_flag",
    "check_names",
    "check_square",
    "compile_kernels",
    "conditioning",
    "describe_repair",
    "item_shape",
    "labelled",
    "matrix_size",
    "one_blas_thread",
    "pairs",
    "resume_session",
    "source_of",
    "suggestion",
    "usable_cores",
    "warm_up",
]

# To be removed once nothing imports them.
__all__ += [
    "FIELDS",
    "FORWARD_OPTION_NAMES",
    "OPTION_NAMES",
    "concatenate",
    "explain",
    "solve",
    "transform",
    "unvecl",
]
