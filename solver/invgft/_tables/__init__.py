"""What labels mean, for DataFrames and for files alike: names decide, and position comes last.

A `table.Table` is named columns of cells, from any source. `vectors` and `matrices` give each of
its columns and rows a role before they read a number, and yield Batches. They go by the `families`
among the names, then by the cells of `long` tables and `row_labels`, and last by `position`.
`frames` makes a Table of a DataFrame, and `arguments` guards the functions that return arrays.
"""
