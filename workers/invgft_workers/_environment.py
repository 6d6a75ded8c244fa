"""The environment in which Ray keeps to itself.

Left alone, a Ray head asks cloud metadata addresses where it runs, even with usage statistics
off, and lets anybody who reaches one of its ports run code.
"""

import os
import site
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from invgft._kernels.cache import cache_dir

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",  # or Ray reports that it does not report
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or under `uv run` it uploads the working folder
}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
NO_TPU = {"TPU": 0}  # a stated count stops the metadata request that would look for some

_TUNING_DEFAULTS = {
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
TUNING = {name: os.environ.get(name, value) for name, value in _TUNING_DEFAULTS.items()}

# Socket paths may have 103 bytes on macOS and 107 on Linux, and Ray adds up to 68 to its folder.
_LONGEST_TEMP_ROOT = 103 - 68 - len("/invgft-12345678")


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


@contextmanager
def private_folder() -> Iterator[Path]:
    """A temporary folder for Ray's sockets and logs, fit to be the HOME of its processes."""
    root = tempfile.gettempdir()
    if len(os.fsencode(root)) > _LONGEST_TEMP_ROOT:
        root = "/tmp"
    with tempfile.TemporaryDirectory(prefix="invgft-", dir=root) as name:
        # Finding this file in HOME is the only thing that makes Ray skip the metadata probe.
        Path(name, "ray_bootstrap_config.yaml").write_text("{}")
        yield Path(name)


def token_variables() -> dict[str, str]:
    """What makes Ray check the cluster's token, if the environment has one."""
    given = os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")
    return {"RAY_AUTH_MODE": "token"} if given else {}


def process_variables(home: Path) -> dict[str, str]:
    """The variables that Ray's processes need: `home`, and what the real one would have led to."""
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "INVGFT_CACHE_DIR": str(cache_dir()),
        **ONE_THREAD,
    }
