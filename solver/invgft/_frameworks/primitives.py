"""The operations that the frameworks treat as units, and their derivatives in terms of each other.

Every operand has the same batch axes, and one more axis whose length follows from its name. c is
vecl C, and J is its Jacobian in z. It is the Hessian of a potential, so J and its derivative T are
symmetric, and one product serves forward and reverse mode alike.

x and residual describe the solution at z, and only save solving it again. A derivative in z is the
total one, so nothing is differentiated in those two.
"""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, NoReturn, Protocol, Self, TypeAlias

import numpy as np

from invgft._core.options import Options, check_count
from invgft._core.vecl import matrix_size
from invgft._kernels.spectral.formulas import Formula

Array: TypeAlias = Any
Values: TypeAlias = Mapping[str, Array]
Names: TypeAlias = tuple[str, ...]


class CallOptions(NamedTuple):
    """The options of one call. The frameworks carry them as text, which outlives the process."""

    options: Options
    threads: int | None

    @classmethod
    def parse(cls, keywords: Mapping[str, Any], threads: int | None) -> Self:
        check_count("threads", threads, least=1)
        return cls(Options.parse(keywords, also=("threads",)), threads)

    @classmethod
    @lru_cache
    def from_text(cls, text: str) -> Self:
        keywords = json.loads(text)
        threads = keywords.pop("threads", None)
        return cls.parse(keywords, threads)

    @lru_cache  # noqa: B019  (there are few, and they hold nothing large)
    def to_text(self) -> str:
        given = asdict(self.options) | {"threads": self.threads}
        usual = asdict(Options()) | {"threads": None}
        unusual = {name: value for name, value in given.items() if value != usual[name]}
        return json.dumps(unusual, default=lambda number: np.asarray(number).item())

    def stays_on_device(self, is_cpu: bool) -> bool:
        """Whether the array kernel does the work, where the arguments are and in their type."""
        kernel = self.options.kernel
        return kernel == "array" or not (is_cpu or kernel == "squaring" or self.options.needs_eigen)


class Framework(Protocol):
    """A framework, with the settings of one call."""

    @property
    def settings(self) -> CallOptions: ...

    @property
    def xp(self) -> Any:
        """Its module of array functions."""

    def apply(self, primitive: "Primitive", *operands: Array) -> tuple[Array, ...]: ...

    def take(self, array: Array, indices: Any) -> Array:
        """`array[..., indices]`, for a vector of NumPy integers."""


# Takes the values of a primitive's operands and results, and some changes, and gives others.
LinearMap: TypeAlias = Callable[..., tuple[Array, ...]]


class Partial(NamedTuple):
    """The derivative of some results of a primitive in some of its operands, and its transpose."""

    results: Names
    operands: Names
    forward: LinearMap
    backward: LinearMap
    missing: bool = False  # then both maps raise


@dataclass(frozen=True, eq=False, repr=False)
class Primitive:
    """`with_gradient`, if there is one, has the same first result and knows its derivative."""

    name: str
    operands: Names
    results: Names
    formula: Formula | None = None
    partials: tuple[Partial, ...] = ()
    with_gradient: "Primitive | None" = None

    def result_shapes(self, shape: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        """The shapes of the results, given that of the first operand."""
        d = int(shape[-1])
        n = matrix_size(d)
        lengths = {"x": n, "grad_y": n, "residual": 1, "status": 1, "value": 1, "grad_df": 1}
        return [(*shape[:-1], lengths.get(name, d)) for name in self.results]

    def push_forward(
        self, framework: Framework, at: Values, tangents: Values, wanted: Collection[str]
    ) -> dict[str, Array]:
        """The changes of the `wanted` results, given those of the operands. Zeros are left out."""
        maps = ((each.forward, each.operands, each.results) for each in self.partials)
        return _add_up(maps, framework, at, tangents, wanted)

    def pull_back(
        self, framework: Framework, at: Values, cotangents: Values, wanted: Collection[str]
    ) -> dict[str, Array]:
        """The gradients in the `wanted` operands, given those in the results, in the same way."""
        maps = ((each.backward, each.results, each.operands) for each in self.partials)
        return _add_up(maps, framework, at, cotangents, wanted)


def _add_up(
    maps: Iterable[tuple[LinearMap, Names, Names]],
    framework: Framework,
    at: Values,
    changes: Values,
    wanted: Collection[str],
) -> dict[str, Array]:
    totals: dict[str, Array] = {}
    for linear_map, sources, targets in maps:
        if set(sources) & set(changes) and set(targets) & set(wanted):
            terms = linear_map(framework, at, *map(changes.get, sources))
            for name, term in zip(targets, terms, strict=True):
                totals[name] = totals[name] + term if name in totals else term
    return {name: totals[name] for name in wanted if name in totals}


def _symmetric(results: Names, operands: Names, times: LinearMap) -> Partial:
    return Partial(results, operands, times, times)


def _by_gradient(**gradients: str) -> Partial:
    """The derivative of `value`, whose gradient in each operand is the result that is named."""

    def forward(_: Framework, at: Values, *changes: Array | None) -> tuple[Array]:
        pairs = zip(gradients.values(), changes, strict=True)
        terms = [(at[name] * change).sum(-1) for name, change in pairs if change is not None]
        return (sum(terms[1:], terms[0])[..., None],)

    def backward(_: Framework, at: Values, weight: Array) -> tuple[Array, ...]:
        return tuple(at[name] * weight for name in gradients.values())

    return Partial(("value",), tuple(gradients), forward, backward)


def _missing(results: Names, operands: Names, limit: str) -> Partial:
    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(f"{limit} Take differences of those for the next order.")

    return Partial(results, operands, refuse, refuse, missing=True)


POINT = ("z", "x", "residual")
PRODUCT = ("product",)
_PARAMETERS, _CHANGES = ("z", "y", "df"), ("dz", "dy", "ddf")
_GRADIENTS = ("grad", "grad_y", "grad_df")
_SECOND_ORDER = "invgft has first and second derivatives only."


def _jacobian_times(framework: Framework, at: Values, u: Array) -> tuple[Array, ...]:
    return framework.apply(JACOBIAN, *(at[name] for name in POINT), u)


def _second_times(other: str, framework: Framework, at: Values, v: Array) -> tuple[Array, ...]:
    return framework.apply(SECOND, *(at[name] for name in POINT), at[other], v)


def _solve_jacobian(framework: Framework, at: Values, u: Array) -> tuple[Array, ...]:
    return framework.apply(JACOBIAN_INVERSE, *(at[name] for name in ("c", *POINT)), u)


def _change_of_solve(framework: Framework, at: Values, dc: Array) -> tuple[Array, ...]:
    """The change of J^-1 u along dc, which is -J^-1 T(J^-1 u, J^-1 dc)."""
    (dz,) = _solve_jacobian(framework, at, dc)
    (change,) = _second_times("product", framework, at, dz)
    return _solve_jacobian(framework, at, -change)


def _hessian_times(framework: Framework, at: Values, *changes: Array | None) -> tuple[Array, ...]:
    filled = (
        framework.xp.zeros_like(at[name]) if change is None else change
        for name, change in zip(_PARAMETERS, changes, strict=True)
    )
    return framework.apply(LOGLIK_HESSIAN, *(at[name] for name in LOGLIK.operands), *filled)


INVERSE = Primitive(
    "inverse",
    ("z",),
    ("c", "x", "residual"),
    partials=(_symmetric(("c",), ("z",), _jacobian_times),),
)
STATUS = Primitive("status", ("z",), ("status",))
JACOBIAN = Primitive(
    "jacobian_product",
    (*POINT, "u"),
    PRODUCT,
    Formula.JACOBIAN,
    (
        _symmetric(PRODUCT, ("z",), partial(_second_times, "u")),
        _symmetric(PRODUCT, ("u",), _jacobian_times),
    ),
)
SECOND = Primitive(
    "second_derivative",
    (*POINT, "u", "v"),
    PRODUCT,
    Formula.SECOND,
    (
        _missing(PRODUCT, ("z",), _SECOND_ORDER),
        _symmetric(PRODUCT, ("u",), partial(_second_times, "v")),
        _symmetric(PRODUCT, ("v",), partial(_second_times, "u")),
    ),
)

# The value comes from C, which is checked as `invgft.forward` checks it. Changes come through c.
FORWARD = Primitive(
    "forward", ("c", "C"), POINT, partials=(_symmetric(("z",), ("c",), _solve_jacobian),)
)
JACOBIAN_INVERSE = Primitive(
    "jacobian_solve",
    ("c", *POINT, "u"),
    PRODUCT,
    Formula.JACOBIAN_INVERSE,
    (_symmetric(PRODUCT, ("c",), _change_of_solve), _symmetric(PRODUCT, ("u",), _solve_jacobian)),
)

LOG_DET_GRADIENT = Primitive(
    "log_det_jacobian_gradient",
    POINT,
    ("value", "grad"),
    Formula.LOG_DET,
    (
        _by_gradient(z="grad"),
        _missing(("grad",), ("z",), "log_det_jacobian has first derivatives only."),
    ),
)
LOG_DET = Primitive(
    "log_det_jacobian", POINT, ("value",), Formula.LOG_DET, with_gradient=LOG_DET_GRADIENT
)

LOGLIK_GRADIENT = Primitive(
    "loglik_gradient",
    (*POINT, "y", "df"),
    ("value", *_GRADIENTS),
    Formula.LOGLIK,
    (
        _by_gradient(z="grad", y="grad_y", df="grad_df"),
        _symmetric(_GRADIENTS, _PARAMETERS, _hessian_times),
    ),
)
LOGLIK = Primitive(
    "loglik", LOGLIK_GRADIENT.operands, ("value",), Formula.LOGLIK, with_gradient=LOGLIK_GRADIENT
)
LOGLIK_HESSIAN = Primitive(
    "loglik_hessian_product",
    (*LOGLIK.operands, *_CHANGES),
    _GRADIENTS,  # their changes
    Formula.LOGLIK_HVP,
    (
        _missing(_GRADIENTS, _PARAMETERS, _SECOND_ORDER),
        _symmetric(_GRADIENTS, _CHANGES, _hessian_times),
    ),
)

PRIMITIVES = {each.name: each for each in tuple(globals().values()) if isinstance(each, Primitive)}
