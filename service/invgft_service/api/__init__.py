"""The HTTP front end.

A direct request passes `gate`, is read by `bodies`, becomes a Call in `decoding`, runs on the pool
through `dispatch` and leaves through `encoding`; `direct` ties these together.
"""
