"""Standard errors that allow for the volatilities and the target having been estimated first.

The estimates set the gradient of the log-likelihood to zero. Each day moves that gradient in three
ways: by its own score, through the volatility parameters, and through the target. The covariance
of the sum of these, between two inverse Hessians, is that of the estimates.

One exact gradient beside the estimate for each parameter gives all that is needed: the daily
scores, the Hessian, and the derivatives of the gradient in y and in mu.
"""

import numpy as np

from invgft._core.arrays import Floats
from invgft._models.dynamics import Gradients, Objective
from invgft._models.search import Found
from invgft._models.target import target_influence
from invgft._models.volatility import Margins, volatility_influence

STILL = 0.25  # an a of fewer rough standard errors moves nothing, which leaves its b undetermined


def standard_errors(
    likelihood: Objective, found: Found, margins: Margins | None, returns: Floats
) -> Floats | None:
    """Of the estimated parameters, or None if `found` is not a maximum.

    A parameter on a bound has NaN, and so has the b of a part whose a is about zero. `margins` is
    None if they were not estimated.
    """
    points = found.estimates, *(found.estimates + np.diag(found.steps))
    passes = [likelihood.gradients(point, in_y=True) for point in points]
    if any(each is None for each in passes):
        return None
    # Each change is per step of a parameter, and so are the errors until the last line.
    changes = Gradients._make(np.array(rows[1:]) - rows[0] for rows in zip(*passes, strict=True))
    free, parts = found.free.copy(), len(found.free) // 2
    sizes = found.estimates / found.steps * np.linalg.norm(changes.values, axis=1)
    free[parts : 2 * parts] &= sizes[:parts] > STILL
    changes, errors = Gradients._make(each[free] for each in changes), np.full(len(free), np.nan)
    if not free.any():
        return errors
    hessian = (changes.in_estimates * found.steps)[:, free]
    hessian = (hessian + hessian.T) / 2
    if np.linalg.eigvalsh(hessian).max() >= 0:
        return None

    y, target = likelihood.y, likelihood.target
    influence = changes.values + [target_influence(target, y, each) for each in changes.in_mu]
    if margins is not None:
        for asset, own in enumerate(returns.T):
            influence += volatility_influence(margins.of(asset), own, changes.in_y[:, :, asset])
    errors[free] = [error_of_sum(row) for row in np.linalg.solve(hessian, influence)]
    errors *= abs(found.steps)
    return errors


def error_of_sum(terms: Floats) -> float:
    """The standard error of a sum over T days, by Bartlett's weights over T^(1/3) of them.

    The target's terms are correlated from day to day, and so are all if the model is not exact.
    """
    span = round(len(terms) ** (1 / 3))
    return float(np.linalg.norm(np.convolve(terms - terms.mean(), np.ones(span))) / span**0.5)
