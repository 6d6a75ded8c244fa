"""Sessions: consecutive z, each solved from the state that the one before left on its worker.

`routes` and `stream` turn messages into Steps. The `ledger` decides which of them count, the
`session` has them solved by `worker`, and the `table` bounds how many sessions live, and how long.
"""
