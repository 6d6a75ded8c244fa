"""The solver's operations as the service offers them.

Workers and the client import this package, so it loads no Ray or FastAPI.
"""

from invgft._operations import OPERATIONS, Field, Fields, Input, Operation, item_shape, warm_up
from invgft_service.operations._step import INVERSE, STEP
from invgft_service.operations._worker import Shared, run

__all__ = [
    "INVERSE",
    "OPERATIONS",
    "STEP",
    "Field",
    "Fields",
    "Input",
    "Operation",
    "Shared",
    "item_shape",
    "run",
    "warm_up",
]
