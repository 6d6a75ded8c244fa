"""What the names in a table mean, for files, DataFrames and Arrow alike.

Every source becomes a `table.Table`: through `frames` if its columns have types, and through
`grid` and `outline` if it is rows of text. `vectors` and `matrices` give each column a role before
they read a number, and yield Batches. Names decide, and position comes last: they go by the
`families` among the names, then by the cells of `long` tables and `row_labels`, and only then by
`position`. `summaries` and `margins` set aside what surrounds the numbers.
"""
