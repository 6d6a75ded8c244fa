"""What editors and type checkers see of the methods that the clients derive from the operations."""

from collections.abc import Callable, Collection, Coroutine
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar, overload

import invgft

P = ParamSpec("P")
R = TypeVar("R", covariant=True)
T = TypeVar("T")

if TYPE_CHECKING:

    class _Method(Protocol[P, R]):
        @overload
        def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R: ...
        @overload
        def __call__(self, *args: Any, outputs: Collection[str], **kwargs: Any) -> R: ...

    def _like(function: Callable[P, T]) -> _Method[P, T]: ...
    def _awaited(function: Callable[P, T]) -> _Method[P, Coroutine[Any, Any, T]]: ...


class BlockingOperations:
    if TYPE_CHECKING:
        inverse = _like(invgft.inverse)
        forward = _like(invgft.forward)
        loglik = _like(invgft.loglik)
        jvp = _like(invgft.jvp)
        vjp = _like(invgft.vjp)
        inverse_blocks = _like(invgft.inverse_blocks)
        loglik_blocks = _like(invgft.loglik_blocks)
        score_filter = _like(invgft.score_filter)


class AsyncOperations:
    if TYPE_CHECKING:
        inverse = _awaited(invgft.inverse)
        forward = _awaited(invgft.forward)
        loglik = _awaited(invgft.loglik)
        jvp = _awaited(invgft.jvp)
        vjp = _awaited(invgft.vjp)
        inverse_blocks = _awaited(invgft.inverse_blocks)
        loglik_blocks = _awaited(invgft.loglik_blocks)
        score_filter = _awaited(invgft.score_filter)
