"""`invgft node`."""

from typing import Annotated

from typer import Option


def node(
    ray_address: Annotated[
        str | None,
        Option(envvar="INVGFT_RAY_ADDRESS", help="HOST:PORT of the head. Without it, be the head."),
    ] = None,
    node_address: Annotated[
        str | None,
        Option(help="Host name or address at which other nodes reach this one. A head needs it."),
    ] = None,
    ray_port: Annotated[int, Option(min=1, max=65535, help="Port of a head.")] = 6379,
    cores: Annotated[
        int | None,
        Option(min=0, help="Cores to offer, one for each worker; by default all it may use."),
    ] = None,
    ray_resource: Annotated[
        str | None,
        Option(envvar="INVGFT_RAY_RESOURCE", help="Mark the node for services with this setting."),
    ] = None,
) -> None:
    """Run this machine as a node of a Ray cluster, for `serve --ray-address`.

    Every machine needs the same secret in RAY_AUTH_TOKEN.
    """
    from invgft_service.settings import withhold_secrets
    from invgft_workers import run_node

    withhold_secrets()
    run_node(ray_address, host=node_address, port=ray_port, cpus=cores, resource=ray_resource)
