"""A fitted model as JSON, in which null stands for a number that is not finite.

A change to the format needs a new VERSION, and `decode` must go on reading the old ones.
"""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._models.dynamics import NAMES, UNUSED, estimated
from invgft._models.model import Model
from invgft._models.options import FitOptions
from invgft._models.volatility import Margins

FORMAT, VERSION = "invgft model", 1


def encode(model: Model, returns: Any) -> bytes:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "options": asdict(model.options),
        "problems": model.problems,
        "params": dict(zip(NAMES, _listed(model.parameters), strict=True)),
        "std_err": dict(zip(NAMES, _listed(model.errors), strict=True)),
        "assets": _encode_index(model.assets),
        "groups": model.groups,
        "volatility": {name: _listed(each) for name, each in model.margins._asdict().items()},
        "shrinkage": model.shrinkage,
        "mu": _listed(model.mu),
        "days": _encode_index(returns.index),
        "returns": _listed(returns.to_numpy()),
    }
    return json.dumps(content, allow_nan=False, default=str).encode() + b"\n"


def decode(data: bytes, name: str) -> tuple[Model, Any]:
    """The model and its returns. `name` is what messages call the file."""
    try:
        content = json.loads(data)
        if content["format"] == FORMAT and content["version"] == VERSION:
            return _decode(content)
        later = content["format"] == FORMAT and content["version"] > VERSION
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InvalidInput(f"{name} is not a saved model, or is damaged: {error!r:.80}.") from error
    raise InvalidInput(
        f"{name} was saved by a later invgft, in version {content['version']}. Upgrade invgft."
        if later
        else f"{name} is not a saved model."
    )


def _decode(content: Any) -> tuple[Model, Any]:
    assets, days = _decode_index(content["assets"]), _decode_index(content["days"])
    n, groups = len(assets), content["groups"]
    margins = Margins(**{name: _array(each, n) for name, each in content["volatility"].items()})
    parameters, errors = (
        _array([content[key][name] for name in NAMES], len(NAMES)) for key in ("params", "std_err")
    )
    model = Model(
        assets=assets,
        groups=None if groups is None else tuple(np.reshape(groups, n).tolist()),
        options=FitOptions(**content["options"]),
        margins=margins._replace(df=np.where(np.isnan(margins.df), np.inf, margins.df)),
        mu=_array(content["mu"], n * (n - 1) // 2),
        shrinkage=float(content["shrinkage"]),
        parameters=np.where(np.isnan(parameters), UNUSED, parameters),
        errors=errors,
        problems=tuple(map(str, content["problems"])),
    )
    used = parameters[estimated(model.block, model.options.dist == "t")]
    needed = np.r_[used, model.mu, np.ravel(margins._replace(df=np.zeros(n)))]
    if not (np.isfinite(needed).all() and model.df > 2):
        raise ValueError("a parameter is missing or out of range")
    return model, pd.DataFrame(_array(content["returns"], len(days), n), days, assets)


def _listed(values: Floats) -> Any:
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _array(values: Any, *shape: int) -> Floats:
    """Compiled code takes shapes on trust, so each is checked here."""
    return np.array(values, np.float64).reshape(shape)


def _encode_index(index: Any) -> dict[str, Any]:
    """A label that JSON lacks, such as a date, is written as text, and its dtype restores it."""
    frequency = index.freqstr if isinstance(index, pd.DatetimeIndex) else None
    names, labels = list(index.names), index.tolist()
    return {"names": names, "dtype": str(index.dtype), "frequency": frequency, "labels": labels}


def _decode_index(content: Any) -> Any:
    names, labels = content["names"], content["labels"]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(map(tuple, labels), names=names)
    index = pd.Index(labels, dtype=content["dtype"], name=names[0])
    return pd.DatetimeIndex(index, freq=content["frequency"]) if content["frequency"] else index
