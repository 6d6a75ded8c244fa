"""All that we use of Ray's private parts, for each of which it has no public call.

Check this file before raising the upper bound on Ray. It imports Ray only inside its functions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NOTICES = "invgft"  # our namespace in the key-value store


def listens_beyond_loopback() -> bool:
    """Whether a Ray started here would. It reads that setting once, when it is imported."""
    from ray._private.ray_constants import ENABLE_RAY_CLUSTER

    return bool(ENABLE_RAY_CLUSTER)


def core_quota() -> int:
    """The cores of this machine, or the quota of its container."""
    from ray._private.utils import get_num_cpus

    return int(get_num_cpus(override_docker_cpu_warning=True))


def has_node_here(head: str) -> bool:
    """Whether a node of the cluster at `head` runs on this machine."""
    from ray._private.services import canonicalize_bootstrap_address, find_gcs_addresses

    return canonicalize_bootstrap_address(head) in find_gcs_addresses()  # type: ignore[no-untyped-call]


def free_resources() -> dict[str, dict[str, float]]:
    """What is free on each live node, by its id. The public call gives only the sum. Blocks."""
    from ray._private.state import available_resources_per_node

    return dict(available_resources_per_node())  # type: ignore[no-untyped-call]


def post_notice(name: str, text: bytes) -> None:
    """Store `text` at Ray's head, where every driver can read it. Blocks, as the next two do."""
    from ray.experimental.internal_kv import _internal_kv_put

    _internal_kv_put(name, text, namespace=_NOTICES)


def read_notices(prefix: str) -> dict[str, bytes]:
    """What has been posted under the names that start with `prefix`."""
    from ray.experimental.internal_kv import _internal_kv_get, _internal_kv_list

    names = _internal_kv_list(prefix, namespace=_NOTICES)
    texts = {name.decode(): _internal_kv_get(name, namespace=_NOTICES) for name in names}
    return {name: text for name, text in texts.items() if text}


def delete_notice(name: str) -> None:
    """Remove what was posted under `name`."""
    from ray.experimental.internal_kv import _internal_kv_del

    _internal_kv_del(name, namespace=_NOTICES)


def on_free_core_of(node_id: str) -> Any:
    """A scheduling strategy under which an actor starts on this node now, or never."""
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return NodeAffinitySchedulingStrategy(node_id, soft=False, _fail_on_unavailable=True)


@contextmanager
def keeping_sigterm_handler() -> Iterator[None]:
    """Keep `ray.init` from installing its handler, which would exit in the middle of the start."""
    from ray._private import utils

    with _replacing(utils, "set_sigterm_handler", lambda _: None):
        yield


def run_ray_start(host: str, arguments: list[str]) -> None:
    """Run the command `ray start` in this process, as the node `host`."""
    from ray._private import services
    from ray.scripts.scripts import start

    # Ray would look for its address on the way to a public name server, even when told it.
    with _replacing(services, "get_node_ip_address", lambda address=None: host):
        start.main([*arguments, f"--node-ip-address={host}"], standalone_mode=False)


@contextmanager
def _replacing(module: object, name: str, value: object) -> Iterator[None]:
    original = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, original)
