"""Where compiled kernels are kept."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_dir() -> Path:
    """The folder named by INVGFT_CACHE_DIR, or else invgft's in the user's cache folder."""
    return Path(os.environ.get("INVGFT_CACHE_DIR") or user_cache_path("invgft", appauthor=False))
