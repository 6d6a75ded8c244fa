"""A job as clients see it."""

from datetime import datetime
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

Kind: TypeAlias = Literal["inverse", "forward", "backtest", "benchmark", "dataset"]
State: TypeAlias = Literal["queued", "running", "succeeded", "failed", "cancelled"]

FILE_KINDS: tuple[Kind, ...] = ("inverse", "forward", "backtest")  # those with an upload
UNFINISHED: tuple[State, ...] = ("queued", "running")
LISTED_FAILURES = 20


class Failure(BaseModel):
    """A row of a file or a dataset that has no answer."""

    model_config = ConfigDict(frozen=True)

    index: int = Field(description="The row's place among the items of the file, from 0.")
    key: str | None = Field(description="Its date or other key; in a dataset, its file and row.")
    status: str = Field(description="invalid_input, max_iterations or diverged.")
    reason: str = Field(description="The cause and the remedy.")


class Job(BaseModel):
    """The state and the progress of a job."""

    model_config = ConfigDict(frozen=True)

    id: str = Field(description="32 hexadecimal digits.")
    kind: Kind
    state: State
    done: int = Field(description="Items finished: rows, held-out days or solves.")
    total: int = Field(description="Items in all. It grows while a large text file is first read.")
    failed: int = Field(description="Rows that were invalid or did not converge.")
    failures: list[Failure] = Field(
        description=f"The first {LISTED_FAILURES} of them. The result gives the reason for each."
    )
    seconds_left: float | None = Field(description="An estimate, once a running job has a pace.")
    error: str | None = Field(description="Why the job failed, if it did.")
    notes: list[str] = Field(description="How an ambiguous file was read.")
    parameters: dict[str, Any] = Field(description="The options that the job was submitted with.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None = Field(description="When the job and its result are deleted.")

    @property
    def finished(self) -> bool:
        """Whether the job has succeeded, failed or been cancelled."""
        return self.state not in UNFINISHED
