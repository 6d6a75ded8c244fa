"""Files on disk or in S3, behind one interface."""

from invgft_service.datasets.storage.backend import FileInfo
from invgft_service.datasets.storage.disk import is_draft
from invgft_service.datasets.storage.errors import Forbidden, StorageError, retrying
from invgft_service.datasets.storage.location import Location

__all__ = ["FileInfo", "Forbidden", "Location", "StorageError", "is_draft", "retrying"]
