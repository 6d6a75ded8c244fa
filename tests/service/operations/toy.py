"""A whole operation in one file, which a test puts among the definitions of a copy of invgft."""

from dataclasses import dataclass

import numpy as np

from invgft._core.options import BaseOptions, option
from invgft._operations.operation import Field, Input, Operation


@dataclass(frozen=True, kw_only=True)
class ShrinkOptions(BaseOptions):
    share: float = option(0.5, "How much of z to take away.")


def _shrink(arrays, options, threads=1):
    z = (1 - options.share) * arrays["z"]
    valid = np.isfinite(z).all(axis=1)
    return {
        "shrunk": z,
        "length": np.linalg.norm(z, axis=1),
        "status": np.where(valid, "converged", "invalid_input"),
        "reason": np.where(valid, "", "z is not finite."),
    }


SHRINK = Operation(
    name="shrink",
    path="/shrink",
    summary="A z that is nearer to zero",
    inputs={"z": Input("d", "The below-diagonal elements of log C.")},
    options=ShrinkOptions,
    fields={
        "shrunk": Field("The new z.", "d"),
        "length": Field("Its Euclidean length."),
        "status": Field("converged or invalid_input.", blank="invalid_input"),
        "reason": Field("Why there is no answer.", blank=""),
    },
    compute=_shrink,
    seconds=lambda n, options: 1e-9 * n**2,
    example={"z": [0.6, 0.2, -0.3]},
)
