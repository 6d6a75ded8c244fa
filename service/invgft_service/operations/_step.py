"""The messages of a session, which are decoded like those of an operation."""

import dataclasses
from dataclasses import dataclass, field
from typing import ClassVar

from invgft._operations import OPERATIONS, check_count

INVERSE = OPERATIONS["inverse"]


@dataclass(frozen=True, kw_only=True)
class StepOptions:
    """What a step of a session may say. The solver's options are the session's."""

    step: int | None = field(
        default=None,
        metadata={"help": "The number of the first z, which makes it safe to send it again."},
    )
    history: ClassVar[bool] = True  # unless the session says otherwise

    def __post_init__(self) -> None:
        check_count("step", self.step, least=0)


STEP = dataclasses.replace(
    INVERSE,
    name="step",
    path="/sessions/{id}/inverse",
    summary="Invert the next z, or several consecutive ones",
    inputs={"z": INVERSE.inputs["z"]},
    options=StepOptions,
)
