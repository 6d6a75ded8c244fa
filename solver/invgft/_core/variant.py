"""The switches of the paper's experiments, which the option `variant` lists."""

import functools
from dataclasses import dataclass
from typing import Any

from invgft._core.errors import InvalidInput

_ABLATION = ("gradient", "sqrt-forcing", "unnormalized", "phase", "full-start")
_SWITCHES = {
    "fp+n": (*_ABLATION, "tight-predictor"),
    "newton": tuple(switch for switch in _ABLATION if switch != "sqrt-forcing"),
    "broyden": ("globalized",),
    "anderson": ("guarded", "memory=M"),
    "lbfgs": ("globalized", "memory=M"),
}
_MAX_MEMORY = 1000


@dataclass(frozen=True, kw_only=True)
class Variant:
    """Departures from a method as the paper's main text has it. The default is none."""

    gradient: bool = False  # solve H delta = -g in place of H delta = -D ell
    sqrt_forcing: bool = False  # eta is the square root of the residual's norm
    unnormalized: bool = False  # leave evaluated points where they are
    phase: bool = False  # take fixed-point steps while max ell > log 2
    full_start: bool = False  # start every line search at t = 1
    tight_predictor: bool = False  # solve for the predictor to 1e-8 in place of 1e-3
    globalized: bool = False  # begin with fixed-point steps until max ell <= log 2
    guarded: bool = False  # accept a proposal only if it lowers f enough
    memory: int | None = None  # how many past steps to keep, if not the paper's number

    @staticmethod
    def parse(method: str, text: object) -> "Variant":
        """The variant of `method` for a list of switches such as "memory=20,guarded"."""
        if not isinstance(text, str):
            raise InvalidInput(f"variant must be text, such as 'globalized', not {text!r:.60}.")
        return _parse(method, text)


@functools.lru_cache(maxsize=64)
def _parse(method: str, text: str) -> Variant:
    known = _SWITCHES.get(method, ())
    switches: dict[str, Any] = {}
    for switch in filter(None, map(str.strip, text.split(","))):
        name, equals, value = switch.partition("=")
        if (f"{name}=M" if equals else name) not in known:
            remedy = f"Choose from {', '.join(known)}." if known else "It has no switches."
            raise InvalidInput(f"Unknown variant {switch!r:.60} of {method}. {remedy}")
        switches[name.replace("-", "_")] = _memory(value) if equals else True
    return Variant(**switches)


def _memory(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= _MAX_MEMORY):
        raise InvalidInput(
            f"memory must be a whole number from 1 to {_MAX_MEMORY}, not {text!r:.60}."
        )
    return int(text)
