"""The asynchronous client. The blocking one runs these same methods."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft import BlockSolution, FilterResult, Likelihood, Solution
from invgft._operations import Floats, Options, check_choice
from invgft._operations.labels import over_variables, read_blocks
from invgft._operations.remote import (
    OptionKeywords,
    Result,
    add_up,
    announce_forward,
    as_sizes,
    as_tables,
    assemble_filter,
    check_block_arguments,
    check_errors,
    check_filter_arguments,
    labelled,
    source_of,
    warn_failed,
)
from invgft_service.client._batches import (
    Batch,
    Progress,
    Reply,
    binary_request,
    check_options,
    read_reply,
    without_threads,
)
from invgft_service.client._connection import Connection
from invgft_service.client._jobs import JobMethods
from invgft_service.client._labels import without_labels
from invgft_service.client._results import as_solution
from invgft_service.client._session import AsyncSession
from invgft_service.client._transport import AsyncTransport, Transport
from invgft_service.operations import INVERSE, OPERATIONS
from invgft_service.operations.calls import Arrays

TIMEOUT = 330.0  # a little over the service's own deadline, so that its explanation arrives
RETRIES = 8


class AsyncClient(JobMethods):
    """The library's functions, computed by a service. Results, warnings and errors are the same.

    `threads` is accepted, so that a call of the library can be moved here as it is. It has no
    effect, since the service spreads a batch over its own workers.

    Args:
        url: The server. By default INVGFT_URL, or else http://127.0.0.1:8000.
        token: For a server that asks for one. By default INVGFT_TOKEN.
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
        """The fields of any operation, as arrays over the batch axes.

        A bad item only gets its `status` and `reason`. A batch that is over the server's limits
        goes in parts, and `progress` counts the items.
        """
        check_choice("operation", operation, OPERATIONS)
        spec, options = OPERATIONS[operation], without_threads(options or {})
        wanted = spec.select(check_options(spec, options, *spec.inputs, "outputs"), outputs)
        query = {**options, "outputs": [name for name in spec.outputs if name in wanted]}

        async def send(rows: Arrays) -> Reply:
            return read_reply(await self._connection.send(binary_request(spec.path, query, rows)))

        arrays, _ = without_labels(spec, inputs, options)
        return await Batch.of(spec, arrays).solve(send, wanted, progress)

    async def inverse(
        self,
        z: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        outputs: Collection[str] | None = None,
        threads: int | None = None,
        **options: Unpack[OptionKeywords],
    ) -> Solution:
        """`invgft.inverse`. `outputs`, such as ["x"], picks the large fields; the rest are None."""
        given = {**options, "threads": threads}
        inputs, names = without_labels(INVERSE, {"z": z, "x0": x0}, options)
        fields = await self.call("inverse", inputs, given, outputs=outputs)
        solution = as_solution(fields, inputs["z"], options.get("order", Options.order), names)
        warn_failed(solution, self._connection.transport.stacklevel)
        return solution

    async def forward(self, /, C: ArrayLike, *, errors: Any = "raise", **options: Any) -> Floats:
        """`invgft.forward`."""
        check_errors(errors)
        matrices, labels = labelled(C)
        fields = await self.call("forward", {"C": matrices}, options, outputs=["z"])
        chosen = check_options(OPERATIONS["forward"], without_threads(options))
        stacklevel = self._connection.transport.stacklevel
        announce_forward(fields, matrices, labels, chosen, errors, stacklevel)
        return np.asarray(fields["z"])

    async def loglik(
        self, /, z: ArrayLike | Solution, y: ArrayLike, *, reduce: str | None = None, **options: Any
    ) -> Likelihood:
        """`invgft.loglik`. No matrix travels. With `reduce`, the terms are added up here."""
        if reduce is not None:
            check_choice("reduce", reduce, ("sum",))
        fields, inputs = await self._at("loglik", z, {"y": y}, options)
        likelihood = Likelihood._from_fields(fields)
        if reduce:
            z_shape, y_shape = (np.shape(inputs[name]) or (1,) for name in ("z", "y"))
            likelihood = add_up(likelihood, z_shape, y_shape)
        warn_failed(likelihood, self._connection.transport.stacklevel)
        return likelihood

    async def jvp(self, /, z: ArrayLike | Solution, dz: ArrayLike, **options: Any) -> Floats:
        """`invgft.jvp`."""
        fields, _ = await self._at("jvp", z, {"dz": dz}, options)
        warn_failed(Result._from_fields(fields), self._connection.transport.stacklevel)
        return np.asarray(fields["dC"])

    async def vjp(self, /, z: ArrayLike | Solution, dC: ArrayLike, **options: Any) -> Floats:
        """`invgft.vjp`."""
        fields, _ = await self._at("vjp", z, {"dC": dC}, options)
        warn_failed(Result._from_fields(fields), self._connection.transport.stacklevel)
        return np.asarray(fields["dz"])

    async def inverse_blocks(
        self, /, values: ArrayLike, sizes: ArrayLike, *, x0: ArrayLike | None = None, **options: Any
    ) -> BlockSolution:
        """`invgft.inverse_blocks`."""
        values, sizes, names = read_blocks(values, sizes)
        sizes = as_sizes(sizes)
        inputs = {"values": as_tables(values, sizes), "x0": over_variables(x0, names, "x0")}
        fields = await self.call("inverse_blocks", inputs, options | {"sizes": sizes.tolist()})
        solution = BlockSolution._from_fields(fields | {"sizes": sizes})
        warn_failed(solution, self._connection.transport.stacklevel)
        return solution

    async def loglik_blocks(
        self, /, values: ArrayLike, y: ArrayLike, groups: ArrayLike, **options: Any
    ) -> Likelihood:
        """`invgft.loglik_blocks`."""
        values, y, groups = check_block_arguments(values, y, groups)
        inputs = {"values": values, "y": y, "groups": groups}
        likelihood = Likelihood._from_fields(await self.call("loglik_blocks", inputs, options))
        warn_failed(likelihood, self._connection.transport.stacklevel)
        return likelihood

    async def score_filter(
        self,
        /,
        y: ArrayLike,
        mu: ArrayLike,
        a: ArrayLike,
        b: ArrayLike,
        *,
        df: ArrayLike | None = None,
        z0: ArrayLike | None = None,
        outputs: Collection[str] | None = None,
        **options: Any,
    ) -> FilterResult:
        """`invgft.score_filter`, with the series spread over the workers.

        `outputs`, such as ["grad_mu", "grad_a", "grad_b"], picks the large fields, and so can leave
        the paths behind. The rest are None.
        """
        order = options.get("order", Options.order)
        arguments = check_filter_arguments(y, mu, a, b, df, z0, order)
        rows = arguments.inputs._asdict() | {"df": arguments.inputs.df[:, 0]}
        fields = await self.call("score_filter", rows, options, outputs=outputs)
        result = assemble_filter(fields, arguments)
        warn_failed(result, self._connection.transport.stacklevel)
        return result

    def session(
        self,
        *,
        predictor: bool = True,
        x0: ArrayLike | None = None,
        **options: Unpack[OptionKeywords],
    ) -> AsyncSession:
        """Like `invgft.Session`, as a context manager."""
        return AsyncSession(self._connection, predictor, x0, options)

    async def _at(
        self,
        operation: str,
        z: ArrayLike | Solution,
        operands: dict[str, Any],
        options: dict[str, Any],
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields of an operation at z, and its inputs without labels.

        A Solution sends its x as the start, which leaves the service no solving to do.
        """
        x0, names = options.pop("x0", None), None
        if isinstance(z, Solution):
            x0, names, (z, options["order"]) = z.x, z._names, source_of(z, options.get("order"))
            x0 = np.nan_to_num(x0)
        inputs, _ = without_labels(
            OPERATIONS[operation], {"z": z, "x0": x0, **operands}, options, names
        )
        return await self.call(operation, inputs, options), inputs
