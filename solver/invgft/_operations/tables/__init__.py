"""The operations on Arrow tables. Importing this loads pyarrow, so `_operations` does not."""

from invgft._operations.tables.lists import array_levels
from invgft._operations.tables.transform import TableTransform

__all__ = ["TableTransform", "array_levels"]
