"""The one way into the solver for the service, the adapters and the benchmarks. Not for users.

Work goes through `OPERATIONS`, which `definitions/` fills. Each entry describes its path, inputs,
options, fields and cost, and has a `compute` with one signature, in which a bad item only gets a
status. A client calls one through a `Remote`. Most other names here check arguments in the
library's own words. The modules `labels` and `tables` serve the readers of files and of Arrow.
"""

from invgft._core.arrays import Floats, as_floats, as_real
from invgft._core.options import (
    Method,
    Options,
    check_choice,
    check_count,
    check_flag,
    check_names,
    suggestion,
)
from invgft._core.report import COUNTS
from invgft._core.rules import MAX_Z
from invgft._core.solution import Iterate
from invgft._core.threads import one_blas_thread, usable_cores
from invgft._core.vecl import Order, matrix_size
from invgft._forward.forward import check_square, describe_repair
from invgft._forward.options import ForwardOptions
from invgft._inverse.inverse import as_start
from invgft._kernels.cache import cache_dir
from invgft._kernels.lazy import compile_kernels
from invgft._operations.conditioning import conditioning
from invgft._operations.definitions import OPERATIONS, warm_up
from invgft._operations.operation import Extents, Field, Fields, Input, Operation, item_shape
from invgft._operations.remote import Remote
from invgft._operations.sessions import advance_session, resume_session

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
    "Options",
    "Order",
    "Remote",
    "advance_session",
    "as_floats",
    "as_real",
    "as_start",
    "cache_dir",
    "check_choice",
    "check_count",
    "check_flag",
    "check_names",
    "check_square",
    "compile_kernels",
    "conditioning",
    "describe_repair",
    "item_shape",
    "matrix_size",
    "one_blas_thread",
    "resume_session",
    "suggestion",
    "usable_cores",
    "warm_up",
]
