"""The asynchronous client. The blocking one runs these same methods."""

import inspect
from collections.abc import Callable, Collection, Mapping
from inspect import Parameter, Signature
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

import invgft
from invgft._operations import (
    OPERATIONS,
    Fields,
    Operation,
    Remote,
    check_choice,
    check_names,
)
from invgft_service.client._batches import CallItems, Progress, Reply, binary_request, read_reply
from invgft_service.client._connection import Connection
from invgft_service.client._jobs import JobMethods
from invgft_service.client._session import AsyncSession
from invgft_service.client._signatures import AsyncOperations
from invgft_service.client._transport import AsyncTransport, Transport

TIMEOUT = 330.0  # a little over the service's own deadline, so that its explanation arrives
RETRIES = 8


class AsyncClient(AsyncOperations, JobMethods):
    """The library's functions, computed by a service. Results, warnings and errors are the same.

    `threads` is accepted, so that a call of the library can be moved here as it is. It has no
    effect, since the service spreads a batch over its own workers.

    Args:
        url: The server. By default INVGFT_URL, or else http://127.0.0.1:8000.
        token: For a server that asks for one; "" sends none. By default INVGFT_TOKEN, unless
            INVGFT_URL names another server.
        timeout: The seconds to wait for the server to send or to take any data.
        retries: How often a request is sent again, when that is safe.
    """

    _transport: ClassVar[type[Transport]] = AsyncTransport

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        timeout: float = TIMEOUT,
        retries: int = RETRIES,
    ) -> None:
        self._connection = Connection(self._transport, url, token, timeout, retries)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections."""
        await self._connection.transport.close()

    async def call(
        self,
        operation: str,
        inputs: Mapping[str, ArrayLike | None],
        options: Mapping[str, Any] | None = None,
        *,
        outputs: Collection[str] | None = None,
        progress: Progress | None = None,
    ) -> dict[str, Any]:
        """The fields of any operation, as plain arrays over the batch axes.

        A bad item only gets its `status` and `reason`. A batch that is over the server's limits
        goes in parts.

        Args:
            operation: The name of one of the methods that compute, such as "inverse".
            inputs: Its arrays, by name.
            options: Its other keywords.
            outputs: The large fields to fetch. By default all.
            progress: Called after each part, with the items that are done and those in all.

        Raises:
            InvalidInput: For a wrong name, shape or option, or for one item that is past a limit.
            ServiceError: If the service refuses or cannot be reached.
        """
        check_choice("operation", operation, OPERATIONS)
        check_names(inputs, OPERATIONS[operation].inputs)
        remote = self._remote(OPERATIONS[operation], progress)
        return await remote.fields(**inputs, **options or {}, outputs=outputs)

    def session(
        self, *, predictor: bool = True, x0: ArrayLike | None = None, **options: Any
    ) -> AsyncSession:
        """Like `invgft.Session`, whose arguments it takes, as a context manager."""
        return AsyncSession(self._connection, predictor, x0, options)

    def _remote(self, operation: Operation, progress: Progress | None = None) -> Remote:
        async def solve(
            arrays: Fields, options: Mapping[str, Any], wanted: tuple[str, ...]
        ) -> dict[str, Any]:
            query = {**options, "outputs": [name for name in operation.outputs if name in wanted]}

            async def send(rows: Fields) -> Reply:
                request = binary_request(operation.path, query, rows)
                return read_reply(await self._connection.send(request))

            return await CallItems.of(operation, arrays).solve(send, wanted, progress)

        return Remote(operation, solve, self._connection.transport.stacklevel)


def _method(operation: Operation) -> Callable[..., Any]:
    """The method for an operation. It takes the arguments of the library's function, if any."""
    function = getattr(invgft, operation.name, None)
    required = [name for name, spec in operation.inputs.items() if spec.required]
    names = inspect.getfullargspec(function).args if function else required
    signature = Signature(
        [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in ("self", *names)]
        + [Parameter("options", Parameter.VAR_KEYWORD)]
    )

    async def method(*args: Any, **keywords: Any) -> Any:
        given = signature.bind(*args, **keywords).arguments
        client, options = given.pop("self"), given.pop("options", {})
        return await operation.call(client._remote(operation), **given, **options)

    parts = inspect.getdoc(function) if function else operation.summary, operation.call.__doc__
    method.__doc__ = "\n\n".join(filter(None, parts))
    method.__name__ = method.__qualname__ = operation.name
    method.__dict__["__signature__"] = signature
    return method


for _operation in OPERATIONS.values():
    setattr(AsyncClient, _operation.name, _method(_operation))
