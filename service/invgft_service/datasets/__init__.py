"""Datasets of Parquet or Arrow files, which are read, solved and written a part at a time.

`plan` cuts a request into tasks, `run_task` carries one out, and `conclude` checks the result. The
command line runs them on its own threads, and a job on the workers. Importing this loads pyarrow.
"""

from invgft_service.datasets.destination import conclude
from invgft_service.datasets.local import run_here
from invgft_service.datasets.model import DatasetPart, DatasetRun, RowCounts, Task
from invgft_service.datasets.parts import run_task
from invgft_service.datasets.planning import plan
from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.storage import Forbidden

__all__ = [
    "DatasetPart",
    "DatasetRequest",
    "DatasetRun",
    "Forbidden",
    "RowCounts",
    "Task",
    "conclude",
    "plan",
    "run_here",
    "run_task",
]
