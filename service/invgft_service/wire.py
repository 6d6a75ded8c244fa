"""What the service and its client agree on: media types, and options in a query string."""

import dataclasses
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, Literal, TypeVar, cast, get_args, get_origin
from urllib.parse import parse_qsl, quote

import numpy as np
from numpy.typing import NDArray

from invgft._operations import as_real, check_names
from invgft_service.formats import codec

JSON = "application/json"
NPY = "application/x-npy"
NPZ = "application/x-npz"
CSV = "text/csv"

FAILED_HEADER = "Invgft-Failed"

Kind = TypeVar("Kind")

_FLAGS = {"": True, "true": True, "1": True, "false": False, "0": False}


def query(options: Mapping[str, Any]) -> str:
    """The query string for `options`, without those that are None."""
    texts = {name: _spell(value) for name, value in options.items() if value is not None}
    return "&".join(f"{quote(name)}={quote(text, safe=',')}" for name, text in texts.items())


def _spell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_spell, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def parse_query(text: str) -> dict[str, str]:
    """The parameters of a query string. The values of a repeated one are joined by commas."""
    given: dict[str, str] = {}
    # A plus stays a plus, since people type method=fp+n as it is spelt.
    for name, value in parse_qsl(text.replace("+", "%2B"), keep_blank_values=True):
        given[name] = f"{given[name]},{value}" if name in given else value
    return given


@cache
def option_types(kind: type) -> dict[str, Any]:
    """The name and the type of each field of the dataclass `kind`."""
    return {field.name: field.type for field in dataclasses.fields(kind)}


def parse_options(kind: type[Kind], given: Mapping[str, Any], also: Collection[str] = ()) -> Kind:
    """The frozen dataclass `kind` from values that came as text, as JSON or as arrays.

    Names in `also` are the caller's own: they are passed over, and suggested for a typo.
    """
    types = option_types(cast(type, kind))
    check_names(given, (*types, *also))
    values = {name: _plain(name, given[name], types[name]) for name in given if name in types}
    chosen = {name: value for name, value in values.items() if value is not None}
    return kind(**chosen) if chosen else cast(Kind, _defaults(cast(type, kind)))


@cache
def _defaults(kind: type) -> Any:
    return kind()


def _plain(name: str, value: Any, annotation: Any) -> Any:
    """`value` in the annotated type if it spells one. If not, the dataclass will refuse it."""
    if get_origin(annotation) is tuple:
        return to_array(value, name)
    value = codec.unbox(value)
    if isinstance(value, list | dict) and not value:  # MATLAB's [] and R's NULL
        return None
    choices = (annotation,) if get_origin(annotation) is Literal else get_args(annotation)
    choices = choices or (annotation,)
    if isinstance(value, str) and bool in choices:
        return _FLAGS.get(value.lower(), value)
    if isinstance(value, str) and (int in choices or float in choices):
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, float) and int in choices and value.is_integer():
        return int(value)
    return value


def to_array(value: Any, name: str, ndim: int = 1) -> NDArray[Any]:
    """An input as real numbers.

    Unless `ndim` is 0, a lone number is a vector of one, as MATLAB and R send that.
    """
    if isinstance(value, np.ndarray):
        array = as_real(value, name)
    else:
        array = codec.json_floats(_split(value) if isinstance(value, str) else value, name)
    return array if array.ndim >= ndim else array.reshape(1)


def _split(text: str) -> list[float] | float | str:
    """The number, or the numbers of a vector, in a query string."""
    try:
        return [float(number) for number in text.split(",")] if "," in text else float(text)
    except ValueError:
        return text
