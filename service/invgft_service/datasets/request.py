"""What is to be done with a dataset."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from invgft import InvalidInput
from invgft._operations import OPERATIONS, Operation, check_choice, check_count, check_flag
from invgft._operations.tables import TableTransform, column_options, works_on_tables
from invgft_service import wire
from invgft_service.datasets.storage import Location

REQUIRED = ("operation", "source", "destination")


def operations() -> dict[str, Operation]:
    """Those that can run on a dataset."""
    return {name: each for name, each in OPERATIONS.items() if works_on_tables(each)}


@dataclass(frozen=True)
class DatasetRequest:
    """A transform from a source to a destination. An instance has valid options."""

    source: Location
    destination: Location
    transform: TableTransform
    sync: bool = False  # parts whose file has changed or gone may be replaced or removed

    @classmethod
    def parse(
        cls, given: Mapping[str, Any], roots: Sequence[str] | None = None, max_n: int | None = None
    ) -> Self:
        """The request in the body of `POST /jobs/dataset`. With `roots` it stays under them.

        Raises InvalidInput or Forbidden. Nothing is read yet.
        """
        for name in REQUIRED:
            if not (isinstance(given.get(name), str) and given[name]):
                raise InvalidInput(f"The request needs {name}, as text.")
        check_choice("operation", given["operation"], operations())
        operation = OPERATIONS[given["operation"]]
        naming = column_options(operation)
        own = (*REQUIRED, *naming.values(), "outputs", "drop", "n", "sync")
        options = wire.parse_options(operation.options, given, own)
        columns = {
            name: given.get(option) or name
            for name, option in naming.items()
            if given.get(option) or operation.inputs[name].required
        }
        for name, column in columns.items():
            if not isinstance(column, str):
                raise InvalidInput(f"{naming[name]} must be the name of a column, as text.")
        check_count("n", given.get("n"), least=1)
        check_flag("sync", sync := given.get("sync", False))
        wanted, drop = operation.select(options, given.get("outputs")), _names(given.get("drop"))
        transform = TableTransform(
            operation, columns, options, wanted, max_n, drop=drop, n=given.get("n")
        )

        allowed = None if roots is None else tuple(map(Location.parse, roots))
        source, destination = (Location.parse(given[name], allowed) for name in REQUIRED[1:])
        source.check()
        destination.check()
        return cls(source, destination, transform, sync)

    def settings(self) -> dict[str, Any]:
        """All that decides what a row becomes.

        Options at their defaults are left out, so that a release may add one.
        """
        transform, fields = self.transform, dataclasses.fields(self.transform.options)
        chosen = {field: getattr(transform.options, field.name) for field in fields}
        return {
            "operation": transform.operation.name,
            "columns": dict(transform.columns),
            "outputs": [name for name in transform.wanted if name in transform.operation.outputs],
            **({"drop": sorted(set(transform.drop))} if transform.drop else {}),
            **({"n": transform.n} if transform.n else {}),
            **{field.name: value for field, value in chosen.items() if value != field.default},
        }


def _names(drop: Any) -> tuple[str, ...]:
    names = drop.split(",") if isinstance(drop, str) else drop or []
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise InvalidInput("drop must be a list of the names of columns.")
    return tuple(names)
