"""The client's exceptions, and which refusal becomes which."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import httpx

from invgft import Error, InvalidInput
from invgft_service.client._address import without_secrets
from invgft_service.job_models import Job


class ServiceError(Error):
    """The service gave no answer, for a reason other than bad input."""

    def __init__(self, detail: str, status: int | None = None, **problem: Any) -> None:
        super().__init__(detail)
        self.status = status
        """The HTTP status, if there was a reply."""
        self.problem: Mapping[str, Any] = problem
        """The other members of the reply's RFC 9457 document."""

    @property
    def kind(self) -> str:
        """The last part of the problem's type, such as "overloaded". Empty if there is none."""
        return _kind(self.problem)


class Unreachable(ServiceError):
    """There was no connection, or no reply in time."""


class JobFailed(ServiceError):
    """A job that was waited for failed or was cancelled."""

    job: Job


class OverLimit(InvalidInput):
    """A request was too large. Fewer items at a time may do."""

    problem: Mapping[str, Any]


def refusal(response: httpx.Response, token_withheld: bool = False) -> Error:
    """The exception for a reply that is not a success. It may come from a proxy, as HTML."""
    status, problem = response.status_code, {}
    with suppress(ValueError, TypeError):
        problem = dict(response.json())
    problem.pop("status", None)
    detail = problem.pop(
        "detail", f"{_address(response)} answered {status} {response.reason_phrase}."
    )
    if response.has_redirect_location:  # which is not followed, since it would take the token along
        detail += f" Its Location is {_location(response)}. Give the client that server's address."
    if status == httpx.codes.UNAUTHORIZED and token_withheld:
        detail += " INVGFT_TOKEN was not sent, since INVGFT_URL names another server."
    if status == httpx.codes.REQUEST_ENTITY_TOO_LARGE:
        error = OverLimit(detail)
        error.problem = problem
        return error
    if _kind(problem) == "invalid-input":
        return InvalidInput(detail)
    return ServiceError(detail, status, **problem)


@contextmanager
def understanding(response: httpx.Response) -> Iterator[None]:
    """Report a successful reply that cannot be parsed, as another kind of server would give."""
    try:
        yield
    except (ValueError, TypeError, KeyError):
        raise ServiceError(
            f"The reply of {_address(response)} is not one of invgft. Check the address.",
            response.status_code,
        ) from None


def _address(response: httpx.Response) -> httpx.URL:
    return without_secrets(response.url)


def _location(response: httpx.Response) -> httpx.URL:
    return without_secrets(response.url.join(response.headers["Location"]))


def _kind(problem: Mapping[str, Any]) -> str:
    return str(problem.get("type", "")).rpartition(":")[2]
