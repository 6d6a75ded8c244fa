"""The estimates of a model, how they are found, and what they make of any returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.threads import one_blas_thread
from invgft._inverse.solve import solve
from invgft._kernels.recursion.steps import Components
from invgft._models import dynamics
from invgft._models.dynamics import DF, NAMES, Objective
from invgft._models.options import FitOptions
from invgft._models.returns import named
from invgft._models.standard_errors import standard_errors
from invgft._models.target import Target, blocks_of, fit_target
from invgft._models.volatility import Margins, fit_asset, standardize


class Filtered(NamedTuple):
    """A row for each day. `z` and `sigma` have one more, for the day after the last."""

    z: Floats
    sigma: Floats
    loglik: Floats  # of the returns, in their units
    broken: int | None  # the day on which the path broke down. From there on z and loglik are NaN


@dataclass(frozen=True, eq=False)
class Model:
    """All that a fit estimates. It holds no returns."""

    assets: Any  # a pandas Index
    groups: tuple[str, ...] | None  # of each asset
    options: FitOptions
    margins: Margins
    mu: Floats
    shrinkage: float
    parameters: Floats  # all of `dynamics.NAMES`
    errors: Floats  # likewise
    problems: tuple[str, ...]  # a sentence for each search that did not converge

    @cached_property
    def block(self) -> Any:
        return _blocks(self.groups, len(self.assets))

    @property
    def df(self) -> float:
        return float(self.parameters[DF])

    def recursion(self, days: int) -> Components:
        return dynamics.recursion_of(self.parameters, self.mu[None], np.zeros(days + 1), self.block)

    def filter(self, returns: Floats) -> Filtered:
        y, sigma = standardize(self.margins, returns)
        days, broken = dynamics.filter_days(self.recursion(len(y)), y, self.df)
        loglik = days.values[:, 0] - np.log(sigma[:-1]).sum(axis=1, where=~np.isnan(y))
        if broken is not None:
            loglik[broken:] = days.z[broken:] = np.nan
        return Filtered(days.z, sigma, loglik, broken)


def correlations(z: Floats, threads: int | None = None) -> Floats:
    """C for each row of z, and NaN where a path has broken down."""
    solution = solve(z, None, Options.parse({}), threads)
    return np.where(solution.converged[:, None, None], solution.C, np.nan)


def estimate(
    returns: Any,
    groups: tuple[str, ...] | None,
    options: FitOptions,
    with_errors: bool = True,
    report: Callable[[str], object] = lambda stage: None,
) -> tuple[Model, Target]:
    """Fit checked returns in three steps. `report` is told of each bit of work, by its stage."""
    values, heavy_tails, problems, fitted = returns.to_numpy(), options.dist == "t", [], []
    with one_blas_thread():
        for asset, own in zip(returns.columns, values.T, strict=True):
            report("volatilities")
            margins, converged = fit_asset(own, options)
            fitted.append(margins)
            if not converged:
                problems.append(f"The volatility model of {named(asset)} did not converge.")
        margins = Margins._make(np.array(fitted).T)
        y, _ = standardize(margins, values)

        report(stage := "target")
        target = fit_target(y, _blocks(groups, y.shape[1]), heavy_tails)

        stage = "correlations"
        likelihood = Objective(y, target, heavy_tails, lambda: report(stage))
        found, errors = dynamics.fit_dynamics(likelihood), np.full(len(NAMES), np.nan)
        if not found.converged:
            problems.append("The search for the parameters of the correlations did not converge.")
        elif with_errors:
            stage, estimated = "standard errors", None if options.volatility == "none" else margins
            if (own := standard_errors(likelihood, found, estimated, values)) is None:
                problems.append("The search for the correlations' parameters ended at no maximum.")
            else:
                errors[likelihood.estimated] = own
    parameters = likelihood.all_parameters(found.estimates)
    estimates = margins, target.mu, target.shrinkage, parameters, errors
    return Model(returns.columns, groups, options, *estimates, tuple(problems)), target


def _blocks(groups: tuple[str, ...] | None, n: int) -> Any:
    return blocks_of(np.unique(groups, return_inverse=True)[1] if groups else np.zeros(n, np.intp))
