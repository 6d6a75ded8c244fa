"""The operations on Arrow tables. Importing this loads pyarrow, so `_operations` does not."""

from invgft._operations.tables.columns import result_column, result_field, to_arrow, to_numpy
from invgft._operations.tables.lists import array_levels, count_numbers
from invgft._operations.tables.transform import TableTransform, column_options, works_on_tables

__all__ = [
    "TableTransform",
    "array_levels",
    "column_options",
    "count_numbers",
    "result_column",
    "result_field",
    "to_arrow",
    "to_numpy",
    "works_on_tables",
]
