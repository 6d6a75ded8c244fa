"""What the store keeps of a job."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from invgft_service.job_models import Kind, State


@dataclass(frozen=True, kw_only=True)
class Record:
    """A row of the table of jobs. `plan` is empty until the work has been cut into chunks."""

    id: str
    kind: Kind
    parameters: dict[str, Any]
    upload_bytes: int = 0
    idempotency_key: str | None = None
    fingerprint: str | None = None
    plan: dict[str, Any] = field(default_factory=dict)
    state: State = "queued"
    done: int = 0
    total: int = 0
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None
    created_at: float = field(default_factory=time.time)
    started_at: float | None = None
    finished_at: float | None = None
    seconds_left: float | None = None  # as its owner last reported


@dataclass(frozen=True)
class Tally:
    """What one finished chunk adds to its job."""

    done: int
    failed: int = 0
    failures: Sequence[dict[str, Any]] = ()  # the first few, each with the fields of a Failure
