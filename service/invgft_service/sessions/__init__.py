"""Sessions: consecutive z, each solved from the state that the one before left on its worker.

The `ledger` numbers a session's steps and recognizes a retry. The `session` has new steps solved by
`worker`, and the `registry` bounds how many sessions are open, and for how long.
"""
