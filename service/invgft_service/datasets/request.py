"""What is to be done with a dataset."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from invgft import InvalidInput
from invgft._operations import OPERATIONS, check_choice
from invgft._operations.tables import TableTransform
from invgft_service import wire
from invgft_service.datasets.storage import Place

# For each operation, the keys of a request that name a column, and the input that each is for.
COLUMNS = {
    "inverse": {"column": "z"},
    "forward": {"column": "C"},
    "loglik": {"column": "z", "y": "y"},
}
REQUIRED = ("operation", "source", "destination")


@dataclass(frozen=True)
class DatasetRequest:
    """A transform from a source to a destination. An instance has valid options."""

    source: Place
    destination: Place
    transform: TableTransform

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
        check_choice("operation", given["operation"], COLUMNS)
        operation, keys = OPERATIONS[given["operation"]], COLUMNS[given["operation"]]
        options = wire.parse_options(operation.options, given, (*REQUIRED, *keys, "outputs"))
        columns = {name: given.get(key) or name for key, name in keys.items()}
        if not all(isinstance(column, str) for column in columns.values()):
            raise InvalidInput(f"{' and '.join(keys)} must be the name of a column, as text.")
        wanted = operation.select(options, given.get("outputs"))

        allowed = None if roots is None else tuple(map(Place.parse, roots))
        source, destination = (Place.parse(given[name], allowed) for name in REQUIRED[1:])
        source.check()
        destination.check()
        return cls(source, destination, TableTransform(operation, columns, options, wanted, max_n))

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
            **{field.name: value for field, value in chosen.items() if value != field.default},
        }
