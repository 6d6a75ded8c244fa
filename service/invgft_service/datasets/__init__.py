"""The batch engine: files of rows, which are read, solved and written a part at a time.

The lower half makes one part (`make_part`, or `read_rows` and `write_results` around a worker that
cannot reach the storage). It is all that an upload needs. The upper half keeps a user's folder
whole or unreadable: `plan`, then `run_task` for each task, then `conclude`. The command line runs
those on its own threads, and a job on the workers. Importing this loads pyarrow.
"""

from invgft_service.datasets.checksums import read_arrow, write_arrow
from invgft_service.datasets.cutting import rows_per_part
from invgft_service.datasets.destination import conclude
from invgft_service.datasets.local import run_here
from invgft_service.datasets.model import DatasetRun, Part, RowCounts
from invgft_service.datasets.parts import make_part, read_rows, write_results
from invgft_service.datasets.planning import Plan, plan
from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.status import DestinationStatus, status
from invgft_service.datasets.storage import FileInfo, Forbidden, Location, StorageError, retrying
from invgft_service.datasets.tasks import run_task

__all__ = [
    "DatasetRequest",
    "DatasetRun",
    "DestinationStatus",
    "FileInfo",
    "Forbidden",
    "Location",
    "Part",
    "Plan",
    "RowCounts",
    "StorageError",
    "conclude",
    "make_part",
    "plan",
    "read_arrow",
    "read_rows",
    "retrying",
    "rows_per_part",
    "run_here",
    "run_task",
    "status",
    "write_arrow",
    "write_results",
]
