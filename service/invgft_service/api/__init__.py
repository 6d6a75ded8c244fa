"""The HTTP front end.

Every request comes in through `connections`, which bounds what a client can hold, and passes the
`gate`. For an operation, `direct` then reads it (`bodies`, `media`) within the `budget`, has
`dispatch` run it on the pool, and replies through `encoding`; `tables` does that for Arrow. The
other routes are in `sessions`, `stream`, `jobs` and `status`, and `schema` describes them all.
"""
