"""Libraries that only some formats need."""

import importlib
from typing import Any

from invgft import InvalidInput


def require(module: str, extra: str) -> Any:
    """The module, or a refusal with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InvalidInput(
            f"This needs {module.partition('.')[0]}. Install it with: pip install 'invgft[{extra}]'"
        ) from None
