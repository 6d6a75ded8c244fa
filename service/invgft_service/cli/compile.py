"""`invgft compile`."""

from invgft._operations import cache_dir, compile_kernels
from invgft_service.cli._terminal import note


def compile_all() -> None:
    """Compile every kernel now, so that every later run has its full speed from the start.

    Kernels fit the processor that compiles them, and are kept in INVGFT_CACHE_DIR or else in your
    cache folder. Those that are there already are only checked.
    """
    for purpose in compile_kernels():
        note(f"The kernel for {purpose} is ready.")
    note(f"All kernels are ready. The cache is {cache_dir()}.")
