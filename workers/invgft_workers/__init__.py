"""A pool of Ray actors that runs functions by priority and survives the loss of any of them.

Importing this package does not import Ray, which reads its settings once, at import: `connect`
has to set them first.
"""

from invgft_workers._connect import connect
from invgft_workers._environment import check_system
from invgft_workers._errors import Overloaded, PoolError, Unavailable, WorkerLost
from invgft_workers._limits import Limits
from invgft_workers._node import run_node
from invgft_workers._pool import Pin, Pool, Stats
from invgft_workers._signals import exit_on_sigterm
from invgft_workers._sizing import Elastic
from invgft_workers._task import CHUNK_BYTES, CHUNK_SECONDS, Columns, Cost, Priority, join, rows_of
from invgft_workers._worker import WorkerInfo

__all__ = [
    "CHUNK_BYTES",
    "CHUNK_SECONDS",
    "Columns",
    "Cost",
    "Elastic",
    "Limits",
    "Overloaded",
    "Pin",
    "Pool",
    "PoolError",
    "Priority",
    "Stats",
    "Unavailable",
    "WorkerInfo",
    "WorkerLost",
    "check_system",
    "connect",
    "exit_on_sigterm",
    "join",
    "rows_of",
    "run_node",
]
