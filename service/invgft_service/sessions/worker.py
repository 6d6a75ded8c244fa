"""The part of a session that runs on its worker."""

from dataclasses import asdict
from typing import NamedTuple

from invgft import Session
from invgft._operations import Floats, Options, advance_session, resume_session
from invgft_service.operations import Fields


class Checkpoint(NamedTuple):
    """All that it takes to build a session's state again."""

    options: Options
    predictor: bool
    x: Floats | None
    solved: bool = False  # x is the latest solution, and not a start that the client gave

    def build(self) -> Session:
        if self.x is not None and self.solved:
            return resume_session(self.x, self.options, self.predictor)
        return Session(predictor=self.predictor, x0=self.x, **asdict(self.options))


def advance(
    session: Session | None,
    checkpoint: Checkpoint,
    behind: bool,
    pieces: list[Floats],
    wanted: tuple[str, ...],
) -> tuple[Session, tuple[Fields, Floats | None]]:
    """Solve the rows of all `pieces` in turn. Gives their fields, and the last x that converged.

    The pieces are solved one by one, so that no answer depends on which messages travel together.
    `behind` says that another front end has taken steps since `session` was last used.
    """
    if session is None or behind or not checkpoint.solved:  # a cancelled first step must not fix n
        session = checkpoint.build()
    fields = advance_session(session, pieces)
    solved = fields["converged"].nonzero()[0]
    x = fields["x"][solved[-1]].copy() if solved.size else None
    return session, ({name: fields[name] for name in wanted}, x)
