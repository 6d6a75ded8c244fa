"""Starting an embedded Ray, or joining a cluster."""

import logging
import secrets
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from invgft_workers._environment import (
    NO_TPU,
    QUIET,
    TUNING,
    check_system,
    environment,
    own_cores,
    process_variables,
    token_variables,
    unless_set,
)
from invgft_workers._errors import PoolError
from invgft_workers._folder import private_folder
from invgft_workers._node import gateway, locate
from invgft_workers._ray_internals import (
    has_node_here,
    keeping_sigterm_handler,
    listens_beyond_loopback,
)
from invgft_workers._signals import deferring_signals, exit_on_sigterm

_EMBEDDED = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback, on Linux too
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),  # one for the process, since Ray caches it
}
_LOGGING: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


@contextmanager
def connect(address: str | None = None, cpus: int | None = None) -> Iterator[None]:
    """Run the block with Ray: the cluster at `address`, or else a private one of `cpus` cores.

    Call this on the main thread, since Ray's processes die with the thread that started them.
    SIGTERM raises SystemExit, unless it has a handler, and waits while Ray starts or stops. So it
    too leaves no process and no folder. Raises PoolError if Ray cannot be started or joined.
    """
    check_system()
    exit_on_sigterm(128 + signal.SIGTERM)
    stack = ExitStack()
    try:
        stack.enter_context(environment(QUIET | unless_set(TUNING)))
        if address is None:
            with deferring_signals():
                _start(stack, cpus)
        else:
            _join(stack, address)
        yield
    finally:
        with deferring_signals():
            stack.close()


def _start(stack: ExitStack, cpus: int | None) -> None:
    stack.enter_context(environment(_EMBEDDED))
    folder = stack.enter_context(private_folder())
    import ray

    if listens_beyond_loopback():
        raise PoolError(
            "Ray was imported before invgft could confine it to loopback. "
            "Import it later, or give the address of a cluster."
        )
    stack.callback(ray.shutdown, wait_for_processes=True)
    try:
        with environment(process_variables(folder)), keeping_sigterm_handler():
            ray.init(
                address="local",
                num_cpus=cpus or own_cores(),
                num_gpus=0,
                resources=dict(NO_TPU),
                include_dashboard=False,
                _temp_dir=str(folder),
                **_LOGGING,
            )
    except Exception as error:  # Ray raises a bare Exception when its start times out
        raise PoolError(f"Ray could not start. Is the machine overloaded? {error}") from error


def _join(stack: ExitStack, address: str) -> None:
    stack.enter_context(environment(token_variables()))
    import ray

    try:
        if address != "auto":  # which is the cluster that this machine is a node of
            address, host = locate(address)
            if not has_node_here(address):
                stack.enter_context(gateway(address, host))
        stack.callback(ray.shutdown)
        with deferring_signals(), keeping_sigterm_handler():
            ray.init(address=address, **_LOGGING)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise PoolError(
            f"Cannot join the Ray cluster at {address}. Every machine needs the same "
            f"RAY_AUTH_TOKEN and the same versions of Ray and Python. Ray says: {error}"
        ) from error
