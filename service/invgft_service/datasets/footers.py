"""What we keep in the footers of the Parquet files that we write."""

from collections.abc import Mapping
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from invgft_service.datasets.storage import Place, retrying

_KEY = b"invgft"


def write(writer: pq.ParquetWriter, content: Mapping[str, Any]) -> None:
    """Put `content` into the footer of the file that is being written."""
    writer.add_key_value_metadata({_KEY: orjson.dumps(content)})


def read(place: Place) -> dict[str, Any]:
    """What `write` put there, or nothing for somebody else's file."""

    def metadata() -> Mapping[bytes, bytes]:
        with place.open() as file:
            return pq.read_metadata(file).metadata or {}

    try:
        content = orjson.loads(retrying(f"read {place}", metadata).get(_KEY, b"{}"))
    except orjson.JSONDecodeError:
        return {}
    return content if isinstance(content, dict) else {}


def without_ours(schema: pa.Schema) -> pa.Schema:
    """The schema without the footer that it got if one run's result is another's source."""
    return schema.with_metadata({k: v for k, v in (schema.metadata or {}).items() if k != _KEY})
