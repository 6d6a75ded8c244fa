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

from invgft._cache import cache_dir

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",  # or Ray reports that it does not report
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or under `uv run` it uploads the working folder
}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
NO_TPU = {"TPU": 0}  # a stated count stops the metadata request that would look for some

# A cap on Ray's default, 30% of the memory. The store holds only work in flight and its results.
OBJECT_STORE = {"RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": str(2 << 30)}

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


def process_variables(home: Path) -> dict[str, str]:
    """The variables that Ray's processes need: `home`, and what the real one would have led to."""
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "INVGFT_CACHE_DIR": str(cache_dir()),
        **ONE_THREAD,
    }
