"""The numbering of a session's steps, which makes it safe to send one again."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from invgft import InvalidInput
from invgft._operations import MAX_Z, Floats, as_floats
from invgft_service.operations.calls import Call
from invgft_service.sessions.errors import StepConflict


class Step(NamedTuple):
    """One message: a z, or several consecutive ones."""

    call: Call
    number: int | None  # of the first z, if the client gave one
    z: Floats
    digest: str

    @classmethod
    def of(cls, call: Call, number: int | None) -> Self:
        z = as_floats(call.groups[0].columns["z"], "z")
        digest = hashlib.sha256(repr(z.shape).encode())
        digest.update(z.data)
        return cls(call, number, z, digest.hexdigest())


@dataclass(slots=True)
class Ledger:
    """Which steps a session has taken."""

    n: int | None = None
    steps: int = 0
    next_step: int = 0
    # The highest number that the next message may have. It is above `next_step` at the start, as a
    # client may count from 1, and after a refused step, as later ones may be on their way already.
    furthest: int = 1
    last: tuple[int, str] | None = None  # the number and the digest of the latest message

    def enter(self, step: Step) -> tuple[int, bool]:
        """The number of the step, and whether it is new rather than a retry.

        Raises StepConflict for a wrong number, and InvalidInput for a z that cannot be taken.
        """
        number = self.next_step if step.number is None else step.number
        if (number, step.digest) == self.last:
            return number, False
        if not self.next_step <= number <= self.furthest:
            raise self._conflict(number)
        rows, n = len(step.z), step.call.groups[0].n
        if not rows:
            return self.next_step, True
        if refusal := self._refusal(step, n):
            if step.number is not None:
                self.furthest = max(self.furthest, number + rows)
            raise InvalidInput(f"{refusal} The session is unchanged.")
        self.n, self.last = n, (number, step.digest)
        self.steps += rows
        self.next_step = self.furthest = number + rows
        return number, True

    def _refusal(self, step: Step, n: int) -> str | None:
        if self.n not in (None, n):
            return f"This session has n = {self.n}, but z has n = {n}. Open another for that size."
        # Among several z, a bad one fails alone like any item of a batch.
        if not step.call.shape and not (usable := np.abs(step.z[0]) <= MAX_Z).all():
            return f"z[{usable.argmin()}] must be a number from {-MAX_Z:,.0f} to {MAX_Z:,.0f}."
        return None

    def _conflict(self, number: int) -> StepConflict:
        if number > self.next_step:
            cause = f"Step {number} would leave a gap."
        elif self.last and number == self.last[0]:
            cause = f"Step {number} was taken with a different z."
        else:
            cause = f"Step {number} is past, and only the latest message can be sent again."
        return StepConflict(f"{cause} Go on with step {self.next_step}.", self.next_step)
