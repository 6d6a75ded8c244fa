"""Sessions: consecutive z, each solved from the state that the one before left on its worker.

The `ledger` numbers a session's steps and recognizes a retry. The `store` keeps it, with all else
that any front end needs to take the next step. The `session` has new steps solved by `worker`, and
the `registry` holds the sessions that this front end has served.
"""
