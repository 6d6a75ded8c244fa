"""The environment in which Ray keeps to itself.

Left alone, a Ray head asks cloud metadata addresses where it runs, even with usage statistics
off, and lets anybody who reaches one of its ports run code.
"""

import os
import site
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from invgft._operations import cache_dir, usable_cores
from invgft_workers._errors import PoolError
from invgft_workers._ray_internals import core_quota

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",  # or Ray reports that it does not report
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or under `uv run` it uploads the working folder
}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
NO_TPU = {"TPU": 0}  # a stated count stops the metadata request that would look for some

TUNING = {
    # A cap on Ray's default, 30% of the memory. The store holds only chunks in flight.
    "RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": str(2 << 30),
    # Free a chunk at once, so that the next one reuses its pages instead of faulting in new ones.
    "RAY_free_objects_batch_size": "1",
    "RAY_free_objects_period_milliseconds": "0",
    # Records of every call, for a dashboard that does not run.
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_timeline": "0",
    "RAY_event_stats": "0",
    "RAY_task_events_report_interval_ms": "0",
}


def check_system() -> None:
    """Refuse Windows, where Ray ignores HOME, and so would not keep to itself."""
    if sys.platform == "win32":
        raise PoolError(
            "The service and its workers do not run on Windows itself. Run them in WSL 2. "
            "The library, the client and the commands on files need neither."
        )


def own_cores() -> int:
    """The cores that this process may use. Ray knows a container's quota, but not the affinity."""
    return max(1, min(usable_cores(), core_quota()))


def unless_set(defaults: Mapping[str, str]) -> dict[str, str]:
    """These variables, with the operator's own values where there are any."""
    return {name: os.environ.get(name, value) for name, value in defaults.items()}


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the length of the block."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def token_variables() -> dict[str, str]:
    """What makes Ray check the cluster's token, if the environment has one."""
    given = os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")
    return {"RAY_AUTH_MODE": "token"} if given else {}


def process_variables(home: Path) -> dict[str, str]:
    """The variables that Ray's processes need: `home`, and what the real one would have led to."""
    aws = Path(os.path.expanduser("~/.aws"))  # noqa: PTH111 (which raises for a user with no home)
    aws_files = {"AWS_CONFIG_FILE": "config", "AWS_SHARED_CREDENTIALS_FILE": "credentials"}
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "INVGFT_CACHE_DIR": str(cache_dir()),
        **unless_set({name: str(aws / file) for name, file in aws_files.items()}),
        **ONE_THREAD,
    }
