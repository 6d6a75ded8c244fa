"""The operations on Arrow tables. Importing this loads pyarrow, so the door itself does not."""

from invgft._door.tables.lists import array_levels
from invgft._door.tables.transform import TableTransform

__all__ = ["TableTransform", "array_levels"]
