"""Starting an embedded Ray, or joining a cluster."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from invgft._core.threads import usable_cores
from invgft_workers._environment import (
    NO_TPU,
    QUIET,
    TUNING,
    environment,
    private_folder,
    process_variables,
    token_variables,
)
from invgft_workers._errors import PoolError
from invgft_workers._node import gateway, locate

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
    Ray makes SIGTERM raise SystemExit, so that signal too leaves no process and no folder.
    """
    with ExitStack() as stack:
        stack.enter_context(environment(QUIET | TUNING))
        if address is None:
            _start(stack, cpus)
        else:
            _join(stack, address)
        yield


def _start(stack: ExitStack, cpus: int | None) -> None:
    stack.enter_context(environment(_EMBEDDED))
    folder = stack.enter_context(private_folder())
    import ray
    from ray._private.ray_constants import ENABLE_RAY_CLUSTER
    from ray._private.utils import get_num_cpus

    if ENABLE_RAY_CLUSTER:
        raise PoolError(
            "Ray was imported before invgft could confine it to loopback. "
            "Import it later, or give the address of a cluster."
        )
    # Ray knows a container's quota, but not the cores that this process is bound to.
    cpus = cpus or max(1, min(usable_cores(), int(get_num_cpus(True))))
    stack.callback(ray.shutdown, wait_for_processes=True)
    try:
        with environment(process_variables(folder)):
            ray.init(
                address="local",
                num_cpus=cpus,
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
    from ray._private.services import canonicalize_bootstrap_address, find_gcs_addresses

    try:
        if address != "auto":  # which is the cluster that this machine is a node of
            address, host = locate(address)
            local_clusters = find_gcs_addresses()  # type: ignore[no-untyped-call]
            if canonicalize_bootstrap_address(address) not in local_clusters:
                stack.enter_context(gateway(address, host))
        stack.callback(ray.shutdown)
        ray.init(address=address, **_LOGGING)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise PoolError(
            f"Cannot join the Ray cluster at {address}. Every machine needs the same "
            f"RAY_AUTH_TOKEN and the same versions of Ray and Python. Ray says: {error}"
        ) from error
