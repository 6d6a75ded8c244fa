"""The blocking client: the asynchronous one's methods, run over a transport that never suspends."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from invgft._operations import OPERATIONS
from invgft_service.client._client import RETRIES, TIMEOUT, AsyncClient
from invgft_service.client._session import AsyncSession
from invgft_service.client._signatures import BlockingOperations
from invgft_service.client._transport import BlockingTransport

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _finish(coroutine: Coroutine[Any, Any, Result]) -> Result:
    try:
        coroutine.send(None)
    except StopIteration as finished:
        result: Result = finished.value
        return result
    raise AssertionError("Only the transport may wait for anything.")


def _blocking(
    method: Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, Result]],
) -> Callable[Concatenate[Any, Arguments], Result]:
    @functools.wraps(method)
    def run(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return _finish(method(self._twin, *args, **kwargs))

    return run


class Session:
    """Like `invgft.Session`, and reopens itself if the server loses it. See `Client.session`."""

    def __init__(self, twin: AsyncSession) -> None:
        self._twin = twin

    def __enter__(self) -> Self:
        _finish(self._twin.__aenter__())
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def id(self) -> str | None:
        """The server's name for the session while it is open. It changes when it reopens."""
        return self._twin.id

    step = _blocking(AsyncSession.step)
    send = _blocking(AsyncSession.send)
    receive = _blocking(AsyncSession.receive)
    close = _blocking(AsyncSession.close)


class _Twin(AsyncClient):
    _transport = BlockingTransport


class Client(BlockingOperations):
    """The library's functions, computed by a service. Threads may share one Client.

    The arguments are those of `AsyncClient`.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        timeout: float = TIMEOUT,
        retries: int = RETRIES,
    ) -> None:
        self._twin = _Twin(url, token=token, timeout=timeout, retries=retries)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def session(self, **options: Any) -> Session:
        """Like `invgft.Session`, as a context manager."""
        return Session(self._twin.session(**options))

    close = _blocking(AsyncClient.close)
    call = _blocking(AsyncClient.call)
    submit = _blocking(AsyncClient.submit)
    submit_dataset = _blocking(AsyncClient.submit_dataset)
    submit_backtest = _blocking(AsyncClient.submit_backtest)
    submit_benchmark = _blocking(AsyncClient.submit_benchmark)
    job = _blocking(AsyncClient.job)
    jobs = _blocking(AsyncClient.jobs)
    wait = _blocking(AsyncClient.wait)
    result = _blocking(AsyncClient.result)
    download = _blocking(AsyncClient.download)
    report = _blocking(AsyncClient.report)
    cancel = _blocking(AsyncClient.cancel)
    delete = _blocking(AsyncClient.delete)


for _name in OPERATIONS:
    setattr(Client, _name, _blocking(getattr(AsyncClient, _name)))
