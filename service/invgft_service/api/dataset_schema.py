"""The body of POST /jobs/dataset, for the OpenAPI document."""

from typing import Any

from invgft_service.api.schema import option_schemas
from invgft_service.datasets.request import COLUMNS, REQUIRED
from invgft_service.operations import OPERATIONS

EXAMPLE = {"operation": "inverse", "source": "s3://risk/z/", "destination": "s3://risk/C/"}


def _text(description: str) -> dict[str, Any]:
    return {"type": "string", "description": description}


# Without their defaults, which a generated client would send to an operation that lacks the option.
_OPTIONS = {
    name: {key: value for key, value in option.items() if key != "default"}
    for operation in COLUMNS
    for name, option in option_schemas(OPERATIONS[operation].options).items()
}

SCHEMA = {
    "type": "object",
    "description": "The options are those of the operation.",
    "required": list(REQUIRED),
    "properties": {
        "operation": {"type": "string", "enum": list(COLUMNS)},
        "source": _text("Parquet or Arrow IPC: a folder, a glob or a file, on disk or at s3://."),
        "destination": _text("A new folder, or that of an interrupted run of the same request."),
        "column": _text("The column of lists to read: by default z, or C for forward."),
        "y": _text("For loglik, the column of observations."),
        "outputs": {"type": "array", "items": _text("A large field to write, such as x.")},
        **_OPTIONS,
    },
}
