"""`invgft serve`."""

from pathlib import Path
from typing import Annotated

from typer import Option


def serve(
    host: Annotated[str | None, Option(help="Address to listen on; 127.0.0.1 by default.")] = None,
    port: Annotated[int | None, Option(help="Port; 8000 by default, 0 for any free one.")] = None,
    workers: Annotated[int | None, Option(help="Ray actors; one a free core by default.")] = None,
    data_dir: Annotated[Path | None, Option(help="Folder for jobs and their results.")] = None,
    ray_address: Annotated[
        str | None, Option(help="Join this Ray cluster instead of starting one.")
    ] = None,
    allow_unauthenticated: Annotated[
        bool | None,
        Option("--allow-unauthenticated", help="Listen beyond loopback without INVGFT_TOKEN."),
    ] = None,
) -> None:
    """Run the HTTP service on a pool of Ray actors.

    Each setting is also a variable: INVGFT_PORT, INVGFT_DATA_DIR and so on.
    """
    from invgft_service import server
    from invgft_service.settings import Settings

    settings = Settings.load(
        host=host,
        port=port,
        workers=workers,
        data_dir=data_dir,
        ray_address=ray_address,
        allow_unauthenticated=allow_unauthenticated,
    )
    server.serve(settings)
