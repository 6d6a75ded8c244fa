"""Importing this module makes sure that the extra `models` is installed."""

from importlib.util import find_spec

for name in ("pandas", "arch", "tqdm", "matplotlib"):
    if not find_spec(name):
        raise ModuleNotFoundError(
            f"invgft.models needs {name}. Install the extra `models`.", name=name
        )
