"""`invgft move`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from invgft import InvalidInput
from invgft_service.cli._terminal import note


def move(
    data_dir: Annotated[Path | None, Option(help="The folder whose jobs are moved.")] = None,
) -> None:
    """Copy a data folder's jobs to INVGFT_DATABASE_URL and INVGFT_JOB_STORAGE.

    Stop the folder's service first. Nothing is deleted, and the command may be repeated.
    """
    from invgft_service.jobs import moving
    from invgft_service.settings import Settings

    settings = Settings.load(data_dir=data_dir)
    if not (settings.database_url or settings.job_storage):
        raise InvalidInput("Set INVGFT_DATABASE_URL, INVGFT_JOB_STORAGE or both to say where to.")
    count = moving.move(settings.data_dir, settings.plain_database_url, settings.job_storage)
    note(f"Moved {count:,} job(s). Start the service with the same settings.")
