"""The path at which each operation is served."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

from invgft import _operations
from invgft._operations import Operation, check_count

_PATHS = {
    "inverse": "/inverse",
    "forward": "/forward",
    "loglik": "/loglik",
    "jvp": "/jvp",
    "vjp": "/vjp",
    "inverse_blocks": "/inverse/blocks",
    "loglik_blocks": "/loglik/blocks",
    "score_filter": "/filter",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Route(Operation):
    """An operation of the solver, with its path."""

    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels to a worker by its name."""
        return _named, (self.name,)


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


def _route(operation: Operation, path: str) -> Route:
    members = {each.name: getattr(operation, each.name) for each in dataclasses.fields(operation)}
    return Route(path=path, **members)


def _named(name: str) -> Route:
    return STEP if name == STEP.name else OPERATIONS[name]


OPERATIONS = {name: _route(_operations.OPERATIONS[name], path) for name, path in _PATHS.items()}
INVERSE = OPERATIONS["inverse"]

STEP = dataclasses.replace(
    INVERSE,
    name="step",
    path="/sessions/{id}/inverse",
    summary="Invert the next z, or several consecutive ones",
    inputs={"z": INVERSE.inputs["z"]},
    options=StepOptions,
)
"""The messages of a session, which are decoded like those of an operation."""
