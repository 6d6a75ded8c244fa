"""Refusals, in the form of RFC 9457."""

import copy
from http import HTTPStatus
from typing import Any

from invgft import Error, InvalidInput
from invgft_service.formats.codec import TooLarge
from invgft_workers import Overloaded, Unavailable, WorkerLost

MEDIA_TYPE = "application/problem+json"
TYPE_PREFIX = "urn:invgft:"


class Problem(Error):
    """A request that gets no answer. `detail` gives the cause and the remedy.

    `kind` is what programs tell problems apart by, and `members` are further facts for them.
    """

    def __init__(
        self,
        status: int,
        detail: str,
        kind: str | None = None,
        retry_after: int | None = None,
        **members: Any,
    ) -> None:
        super().__init__(detail)
        self.status, self.detail, self.members = status, detail, members
        self.kind = kind or HTTPStatus(status).phrase.lower().replace(" ", "-")
        self.headers = {} if retry_after is None else {"Retry-After": str(retry_after)}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy skips the constructor, whose arguments a subclass may change."""
        return Exception.__new__, (type(self), self.detail), vars(self)

    def document(self) -> dict[str, Any]:
        """The body of the reply."""
        return {
            "type": TYPE_PREFIX + self.kind,
            "title": self.kind.replace("-", " ").capitalize(),
            "status": self.status,
            "detail": self.detail,
            **self.members,
        }


def as_problem(error: Exception) -> Problem | None:
    """What to tell the client about `error`, or None if it is a fault of the service.

    The result has no traceback, so it is safe to keep. A traceback holds the request's arrays,
    outside the budget, and in a cycle it holds them until the next collection.
    """
    match error:
        case Problem():
            return copy.copy(error)
        case TooLarge():
            return Problem(413, str(error), "body-too-large")
        case InvalidInput():
            return Problem(422, str(error), "invalid-input")
        case WorkerLost():
            return Problem(422, str(error), "worker-lost")
        case Overloaded():
            return Problem(503, str(error), "overloaded", error.retry_after)
        case Unavailable():
            return Problem(503, str(error), "unavailable", error.retry_after)
    return None
