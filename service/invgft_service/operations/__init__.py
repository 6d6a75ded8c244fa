"""The table of operations. Workers and the client import it, so it loads no Ray or FastAPI."""

from invgft._door import INVERSE, OPERATIONS, STEP, Field, Fields, Input, Operation, item_shape
from invgft_service.operations._worker import Shared, run, warm_up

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
