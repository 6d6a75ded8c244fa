"""Sessions as the service runs them: a failed step only gets its status."""

from collections.abc import Sequence

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.solution import FIELDS, concatenate
from invgft._inverse.session import Session
from invgft._operations.operation import Fields


def resume_session(x: Floats, options: Options, predictor: bool) -> Session:
    """A session that goes on from the solution `x`, after the rest of its state was lost."""
    return Session._resume(x, options, predictor)


def advance_session(session: Session, pieces: Sequence[Floats]) -> Fields:
    """The fields of `inverse` for the rows of all `pieces` in turn, each of shape (m, d)."""
    parts = [session._advance(z) for z in pieces]
    return (parts[0] if len(parts) == 1 else concatenate(parts))._fields(FIELDS)
