"""Agreeing with other runs on what the destination is to hold, and finding what is left to do."""

from dataclasses import dataclass, replace

from invgft import Error, InvalidInput
from invgft_service.datasets import cutting, destination
from invgft_service.datasets.changes import Caller, next_manifest
from invgft_service.datasets.manifest import Manifest
from invgft_service.datasets.model import DatasetRun, RowCounts
from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.source import list_source
from invgft_service.datasets.status import DestinationStatus, Footer, examine, list_destination
from invgft_service.datasets.tasks import DatasetTask

_PROPOSALS = 5


@dataclass(frozen=True, repr=False)  # asyncio.run would take the repr, of every footer
class Plan:
    """What a run, or a shard of one, has to do."""

    run: DatasetRun
    manifest: Manifest
    tasks: list[DatasetTask]
    reused: RowCounts  # of its parts that are done already
    footers: dict[str, Footer]  # for `conclude`

    @property
    def rows(self) -> int:
        """Of all its parts, done or not."""
        return self.reused.rows + sum(
            each.part.results for task in self.tasks for each in task.parts
        )


async def plan(request: DatasetRequest, call: Caller, shard: tuple[int, int] = (0, 1)) -> Plan:
    """Check the source and the destination, and make that unreadable if it is to change.

    With `shard` as (I, N), the plan has every Nth part from the Ith on. Raises InvalidInput for a
    request that cannot be carried out.
    """
    footers: dict[str, Footer] = {}
    for _ in range(_PROPOSALS):
        # In this order, the source is seen no earlier than by the run that wrote the manifest.
        listing = await call(list_destination, request.destination)
        folder, files = await call(list_source, request.source, request.destination)
        run = DatasetRun(request.transform, folder, request.destination)
        manifest = await next_manifest(request, run, files, listing, call)
        run = replace(run, schema=manifest.schema)
        every = [part.name for entry in manifest.entries for part in entry.parts]
        own = set(every[shard[0] :: shard[1]])
        found = await call(examine, listing, manifest, footers, own)
        _check_ownership(found, request.sync)
        if manifest is not listing.manifest:
            await call(destination.propose, run, manifest, found)
            listing, footers = (
                await call(list_destination, run.destination, manifest),
                found.footers,
            )
            if listing.manifest is None or listing.manifest.name != manifest.name:
                continue
            found = await call(examine, listing, manifest, footers, own)
        await call(destination.begin, found)
        left = tuple(each for each in found.missing if each.part.name in own)
        slices = cutting.tasks([each.part for each in left])
        reused = RowCounts.total(counts for each, counts in found.done if each.part.name in own)
        tasks = [DatasetTask(manifest.name, left[some]) for some in slices]
        return Plan(run, manifest, tasks, reused, found.footers)
    raise Error(
        f"Other runs keep changing {request.destination}. Run this one when they have ended."
    )


def _check_ownership(found: DestinationStatus, sync: bool) -> None:
    location = found.listing.location
    if found.foreign:
        raise InvalidInput(
            f"{location} holds {found.foreign[0]}, which is not from this run. "
            "Move it away, or choose a new destination."
        )
    if found.footers and found.listing.manifest is None and not sync:
        raise InvalidInput(
            f"{location} holds parts, but has lost its manifest. With --sync, or `sync` in a job, "
            "those that fit this run stay, and the others are replaced or removed."
        )
