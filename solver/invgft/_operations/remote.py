"""The two ends of a public function, for a client that has the middle computed elsewhere."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np

from invgft._blocks.pattern import read_groups
from invgft._core.options import Options, check_count
from invgft._core.result import Result, warn_failed
from invgft._core.solution import Solution, source_of
from invgft._core.vecl import Order
from invgft._operations.operation import Fields, Operation
from invgft._tables.arguments import read_z, unlabel
from invgft._tables.frames import is_pandas
from invgft._tables.labelled import Names, label_fields

Kind = TypeVar("Kind", bound=Result)

Send: TypeAlias = Callable[[Fields, Mapping[str, Any], tuple[str, ...]], Awaitable[dict[str, Any]]]
"""From plain arrays and the options that were set, to the wanted fields over the batch axes."""


class Remote:
    """One call of an operation from a client. Its results, errors and warnings are the library's.

    Attributes:
        names: The labels of the call. They are settled here, and never travel.
        arrays, options: What was sent, once it has been.
        stacklevel: That at which a warning of the operation's `call` points to the user's code.
    """

    def __init__(
        self, operation: Operation, send: Send, stacklevel: int, names: Names | None = None
    ) -> None:
        self.operation, self._send = operation, send
        self.stacklevel, self.names = stacklevel, names
        self.arrays: dict[str, Any] = {}
        self.options: Any = None

    async def fields(self, /, **given: Any) -> dict[str, Any]:
        """The fields for the inputs and options that a user has `given`, labelled or not."""
        inputs, order = self.operation.inputs, given.get("order") or Options.order
        first, *others = inputs
        if isinstance(solution := given.get(first), Solution):
            given[first], order = source_of(solution, given.get("order"))
            # Its x as the start leaves the service no solving to do.
            given |= {"order": order, "x0": np.nan_to_num(np.asarray(solution.x))}
            self.names, others = solution._names, [name for name in others if name != "x0"]
        elif groups := [name for name, spec in inputs.items() if spec.groups]:
            *settled, self.names = read_groups(*map(given.get, (first, "y", *groups)))
            given, others = given | dict(zip((first, "y", *groups), settled, strict=True)), []
        elif inputs[first].axes == "d" and given.get(first) is not None:
            given[first], self.names = read_z(given[first], order, first, self.names)
        else:
            others = [first, *others]
        for name in others:
            if axes := "d" if inputs[name].coefficient else inputs[name].axes:
                move = name != "y" or given.get("grad") != "all"  # grad_y must lie as y does
                values = given.get(name)
                given[name], self.names = unlabel(values, name, axes, self.names, order, move)
        for name in given.keys() - inputs.keys():
            if is_pandas(given[name]):  # an option with a number for each variable or group
                given[name], self.names = unlabel(given[name], name, "n", self.names)
        return await self.compute(**given)

    async def compute(
        self, /, outputs: Any = None, threads: int | None = None, **given: Any
    ) -> dict[str, Any]:
        """`fields` for plain arrays. `threads` means nothing to a service."""
        operation = self.operation
        check_count("threads", threads, least=1)
        self.arrays = {name: given.pop(name, None) for name in operation.inputs}
        self.options = operation.options.parse(given, (*operation.inputs, "outputs"))
        chosen = {name: getattr(self.options, name) for name in given}
        return await self._send(self.arrays, chosen, operation.select(self.options, outputs))

    @property
    def order(self) -> Order:
        """That of the pairs in a z."""
        return getattr(self.options, "order", Options.order)

    def result(self, kind: type[Kind], fields: Fields) -> Kind:
        """`fields` as a labelled result, after the error or the warning for any failed item."""
        result = kind._from_fields(fields)
        warn_failed(result, self.stacklevel + 2)
        specs = self.operation.fields
        axes = {name: specs[name].axes for name in fields if name in specs and specs[name].labelled}
        label_fields(result, self.names, self.order, **axes)
        return result
