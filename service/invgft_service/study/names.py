"""Designs and methods, as a study names them: "gaussian:n=50,sigma=4", "anderson:guarded"."""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from pydantic import TypeAdapter, ValidationError

from invgft import ConvergenceWarning, InvalidInput, designs
from invgft._operations import Floats, Options, check_choice, check_names
from invgft._operations import Method as MethodName

DEFAULT = "default"  # the method that `invgft.inverse` uses when given no options
MAX_N = 100_000  # beyond any memory, and small enough to keep the cost estimates finite
MAX_PATH_ELEMENTS = 50_000_000  # a worker holds a whole random walk: 400 MB


def _mixed(n: int, rng: np.random.Generator) -> Floats:
    """Problems from easy to nearly singular, for the paper's plot of counts against curvature."""
    family = rng.integers(3)
    if family == 0:
        return designs.wishart(n, rng)
    if family == 1:
        return designs.one_factor(n, rng, low=rng.uniform(0.3, 0.95))
    return designs.gaussian(n, rng, rng.uniform(0.5, 2.5))


_FAMILIES: dict[str, tuple[Callable[..., Floats], dict[str, float]]] = {
    "toeplitz": (lambda n, rng, rho: designs.toeplitz(n, rho), {"n": 100, "rho": 0.9}),
    "wishart": (designs.wishart, {"n": 100}),
    "one-factor": (designs.one_factor, {"n": 100, "low": 0.85, "high": 0.999}),
    "gaussian": (designs.gaussian, {"n": 50, "sigma": 2.0}),
    "random-walk": (designs.random_walk, {"n": 100, "steps": 50, "sd": 0.002}),
    "mixed": (_mixed, {"n": 50}),
}
_METHOD_OPTIONS = {
    "tol": float,
    "max_iter": int,
    "kernel": str,
    "preconditioner": str,
    "predictor": bool,
}


@dataclass(frozen=True)
class Design:
    """A family of problems, with a value for each of its parameters."""

    family: str
    parameters: Mapping[str, Any]

    @property
    def name(self) -> str:
        """The one spelling that all ways to write this design share."""
        return _join(self.family, [f"{key}={value}" for key, value in self.parameters.items()])

    @property
    def n(self) -> int:
        return int(self.parameters["n"])

    @property
    def steps(self) -> int:
        """The inversions in one draw."""
        return int(self.parameters.get("steps", 1))

    @property
    def is_random(self) -> bool:
        return self.family != "toeplitz"

    @property
    def is_path(self) -> bool:
        return "steps" in self.parameters

    def draw(self, seed: int, replication: int) -> Floats:
        rng = np.random.default_rng([seed, replication])
        return _FAMILIES[self.family][0](rng=rng, **self.parameters)


@dataclass(frozen=True)
class Method:
    """A way to solve, under the one `name` that all ways to write it share."""

    name: str
    options: Options
    predictor: bool


@functools.lru_cache(maxsize=256)
def parse_design(text: str) -> Design:
    """The design for "FAMILY[:KEY=VALUE,...]". Parameters left out are the paper's."""
    family, items = _split(text)
    family = family.replace("_", "-")
    check_choice("design", family, _FAMILIES)
    generate, defaults = _FAMILIES[family]
    check_names(items, defaults)
    given = {key: _convert(key, value, type(defaults[key])) for key, value in items.items()}
    design = Design(family, {**defaults, **given})
    if not 2 <= design.n <= MAX_N:
        raise InvalidInput(f"n must be from 2 to {MAX_N:,}, not {design.n}.")
    if design.is_path and design.steps * design.n**2 > MAX_PATH_ELEMENTS:
        raise InvalidInput(f"steps times n squared must be at most {MAX_PATH_ELEMENTS:,}.")
    # The generator knows which values it takes, and the smallest draw is enough to ask it.
    smallest = {"n": 2, "steps": min(design.steps, 1)} if design.is_path else {"n": 2}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        generate(rng=np.random.default_rng(0), **{**design.parameters, **smallest})
    return design


@functools.lru_cache(maxsize=256)
def parse_method(text: str) -> Method:
    """The method for "NAME[:ITEM,...]", where an item is an option or a switch of `variant`."""
    name, items = _split(text)
    check_choice("method", name, (DEFAULT, *get_args(MethodName)))
    given = {
        key: _convert(key, items.pop(key), kind)
        for key, kind in _METHOD_OPTIONS.items()
        if key in items
    }
    switches = sorted(f"{key}={value}" if value else key for key, value in items.items())
    spelling = _join(name, switches + [f"{key}={value}".lower() for key, value in given.items()])
    predictor = given.pop("predictor", name in (DEFAULT, "fp+n"))
    if name != DEFAULT:
        given = {"method": name, "kernel": "eigen", **given}
    return Method(spelling, Options(variant=",".join(switches), **given), predictor)


def _split(text: str) -> tuple[str, dict[str, str]]:
    name, _, rest = "".join(text.split()).partition(":")
    items = (item.partition("=") for item in rest.split(",") if item)
    return name, {key: value for key, _, value in items}


def _join(name: str, items: list[str]) -> str:
    return f"{name}:{','.join(items)}" if items else name


def _convert(key: str, text: str, kind: type) -> Any:
    try:
        return TypeAdapter(kind).validate_python(text)
    except ValidationError as error:
        raise InvalidInput(f"{key} cannot be {text!r:.60}. {error.errors()[0]['msg']}.") from None
