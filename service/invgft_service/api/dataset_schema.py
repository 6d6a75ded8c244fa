"""The body of POST /jobs/dataset, for the OpenAPI document."""

from typing import Any

from invgft._operations.tables import column_options
from invgft_service.api.schema import option_schemas
from invgft_service.datasets.request import REQUIRED, operations

EXAMPLE = {"operation": "inverse", "source": "s3://risk/z/", "destination": "s3://risk/C/"}


def _text(description: str) -> dict[str, Any]:
    return {"type": "string", "description": description}


# Without their defaults, which a generated client would send to an operation that lacks the option.
_OPTIONS = {
    name: {key: value for key, value in option.items() if key != "default"}
    for operation in operations().values()
    for name, option in option_schemas(operation.options).items()
}
_COLUMNS = {
    option: _text(f"The column that holds {name}, for an operation that takes it.")
    for operation in operations().values()
    for name, option in column_options(operation).items()
}

SCHEMA = {
    "type": "object",
    "description": "The options are those of the operation.",
    "required": list(REQUIRED),
    "properties": {
        "operation": {"type": "string", "enum": list(operations())},
        "source": _text(
            "Parquet, Arrow IPC or Delta: a folder, a glob or a file, on disk or at s3://."
        ),
        "destination": _text("A new folder, or that of an earlier run with the same options."),
        **_COLUMNS,
        "column": _text("The column of lists to read: by default z, or C for forward."),
        "outputs": {"type": "array", "items": _text("A large field to write, such as x.")},
        "drop": {"type": "array", "items": _text("A column of the source to leave out.")},
        "n": {
            "type": "integer",
            "minimum": 1,
            "description": "The size of all rows. It insists on z that look like matrices.",
        },
        "sync": {
            "type": "boolean",
            "description": "Replace or remove the parts of files that have changed or gone.",
        },
        **_OPTIONS,
    },
}
