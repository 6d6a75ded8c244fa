"""`fit` and `load`, and the result that both give."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import pandas as pd

from invgft._core.arrays import Floats
from invgft._core.errors import ConvergenceWarning, Error
from invgft._models import density, saving, simulation
from invgft._models.dynamics import NAMES, estimated
from invgft._models.model import Model, correlations, estimate
from invgft._models.options import Distribution, FitOptions, check_level, check_required_count
from invgft._models.progress import progress_bar
from invgft._models.returns import (
    check_can_be_fitted,
    check_same_unit,
    named,
    read_groups,
    read_returns,
    read_weights,
)
from invgft._models.simulation import State, as_covariance
from invgft._tables.frames import text_of

FORECAST_PATHS = 1000  # leave an error of about 0.001 in a correlation of stocks, a month ahead
RISK_PATHS = 20_000  # leave an error of about 2% in a quantile at 1%


class Summary(str):
    """Text that a console or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `Fit.forecast` returns. `.loc[h]` of a field is the matrix for h days ahead, from 1."""

    correlation: Any
    """The mean of the correlation matrix of each day."""
    covariance: Any
    """The mean of the covariance matrix of each day's returns, in their units."""


class Fit:
    """A fitted model, with its paths over some returns. `fit`, `load` and `apply` make one.

    Whatever it gives for a day, but for `loglik`, depends on the parameters and on earlier returns
    alone. Forecasts, simulations and risk go on from the last day.
    """

    def __init__(self, model: Model, returns: Any) -> None:
        self._model, self._returns = model, returns
        self._filtered = model.filter(returns.to_numpy())
        self._problems = model.problems
        if (day := self._filtered.broken) is not None:
            self._problems += (
                f"The path broke down on day {named(returns.index[day])}, and is NaN from there "
                "on. Check that day's returns, or use the t distribution.",
            )
        if self._problems:
            warnings.warn(" ".join(self._problems), ConvergenceWarning, stacklevel=3)

    @property
    def converged(self) -> bool:
        """Whether every search ended at a maximum, and the path is whole."""
        return not self._problems

    @property
    def reason(self) -> str:
        """Why `converged` is false, and else empty."""
        return " ".join(self._problems)

    @property
    def params(self) -> Any:
        """A Series: the a and the b of each part of z that the assets have, and df for a t."""
        return self._by_parameter(self._model.parameters, "params")

    @property
    def std_err(self) -> Any:
        """Their standard errors, which allow for the estimated volatilities and target.

        A parameter on a bound has NaN, and so has the b of a part whose a is about zero.
        """
        return self._by_parameter(self._model.errors, "std_err")

    @property
    def volatility_params(self) -> Any:
        """A DataFrame with the mean, omega, alpha, gamma and beta of each asset."""
        table = pd.DataFrame(self._model.margins._asdict(), self._model.assets)
        return table.drop(columns=["df", "backcast"])

    @property
    def target(self) -> Any:
        """The correlation matrix C(mu), to which the path returns."""
        assets = self._model.assets
        return pd.DataFrame(correlations(self._model.mu[None])[0], assets, assets)

    @property
    def loglik(self) -> Any:
        """A Series by day: the joint log-density of the observed returns, in their units."""
        return pd.Series(self._filtered.loglik, self._returns.index, name="loglik")

    @property
    def volatility(self) -> Any:
        """A DataFrame of days by assets: the standard deviation of each return."""
        return pd.DataFrame(self._filtered.sigma[:-1], self._returns.index, self._model.assets)

    @property
    def correlation(self) -> Any:
        """The matrix of each day, stacked as `rolling().corr()` stacks them."""
        return self._stacked(self._correlations[:-1], self._returns.index)

    @property
    def covariance(self) -> Any:
        """Likewise, in the units of the returns."""
        matrices = as_covariance(self._correlations, self._filtered.sigma)
        return self._stacked(matrices[:-1], self._returns.index)

    def summary(self) -> Summary:
        """The model, its estimates with their standard errors, and any failure, as text."""
        model, days = self._model, self._returns.index
        table = pd.DataFrame({"estimate": self.params, "std err": self.std_err})
        groups = f" in {len(set(model.groups))} groups" if model.groups else ""
        lines = [
            *(f"NOT CONVERGED. {problem}" for problem in self._problems),
            f"Score-driven correlations of {len(model.assets)} assets{groups}",
            f"Days            {len(days):,}, from {text_of(days[0])} to {text_of(days[-1])}",
            f"Distribution    {model.options.dist}",
            f"Volatility      {model.options.volatility}",
            f"Shrinkage       {model.shrinkage:.2f}",
            f"Log-likelihood  {self._filtered.loglik.sum():,.1f}",
            "",
            table.to_string(float_format="{:.5f}".format),
        ]
        if self.converged and self.std_err.isna().any():
            lines += ["NaN: the parameter is on a bound, or its part of z does not move."]
        if model.options.volatility != "none":
            lines += ["", self.volatility_params.to_string(float_format="{:.4g}".format)]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        (days, n), state = self._returns.shape, "" if self.converged else ", NOT CONVERGED"
        return f"<invgft.models.Fit of {n} assets over {days:,} days{state}>"

    def apply(self, returns: Any) -> "Fit":
        """Run the same parameters over other or longer returns.

        The path starts afresh, at the target and at the variances of the fitted days. To go on from
        the fitted days, pass them with the new ones after them.

        Args:
            returns: As for `fit`, with the same assets in any order, and in the same unit.

        Raises:
            InvalidInput: For other assets, another unit, or what are no returns.
        """
        frame = read_returns(returns, self._model.assets)
        check_same_unit(frame, self._model.margins.backcast)
        return Fit(self._model, frame)

    def forecast(self, horizon: int = 1, *, paths: int = FORECAST_PATHS, seed: Any = 0) -> Forecast:
        """The mean correlation and covariance matrices of each of the next `horizon` days.

        The first day and all variances are exact. The rest is the mean over so many simulated
        `paths`, and so the mean of C, which is not the C of the mean z.
        """
        _check_counts(horizon, paths)
        found = simulation.mean_matrices(self._model, self._state(), horizon, paths, seed)
        ahead = pd.RangeIndex(1, horizon + 1, name="horizon")
        return Forecast(*(self._stacked(matrices, ahead) for matrices in found))

    def simulate(self, horizon: int, paths: int, seed: Any = None) -> Floats:
        """Returns of shape (paths, horizon, n). `seed` is as for `numpy.random.default_rng`."""
        _check_counts(horizon, paths)
        returns = np.empty((paths, horizon, len(self._model.assets)))
        for draw in simulation.draws(self._model, self._state(), horizon, paths, seed):
            returns[draw.paths, draw.day] = draw.returns
        return returns

    def value_at_risk(
        self,
        weights: Any,
        level: float = 0.01,
        horizon: int = 1,
        *,
        paths: int = RISK_PATHS,
        seed: Any = 0,
    ) -> float:
        """The loss of a portfolio that is exceeded with the probability `level`.

        Args:
            weights: A dict or a Series by asset, in which an absent asset counts as zero, or a
                list with a number for each asset.
            level: Such as 0.01, for a confidence of 99%.
            horizon: The days whose returns are added up. One is exact, and more are simulated.
            paths: How many paths to simulate.
            seed: Of the simulation.

        Returns:
            A positive number for a loss, in the units of the returns times those of the weights.
        """
        return self._losses(weights, level, horizon, paths, seed)[0]

    def expected_shortfall(
        self,
        weights: Any,
        level: float = 0.01,
        horizon: int = 1,
        *,
        paths: int = RISK_PATHS,
        seed: Any = 0,
    ) -> float:
        """The mean of the losses beyond `value_at_risk`, which has the same arguments."""
        return self._losses(weights, level, horizon, paths, seed)[1]

    def plot(self) -> Any:
        """A matplotlib Figure: mean correlation by day, the groups, and the last day's matrix."""
        from invgft._models.plot import overview

        return overview(self._model, self._returns, self._correlations[:-1], self.converged)

    def save(self, path: str | PathLike[str] | IO[bytes]) -> None:
        """Write versioned JSON for `load`. It holds the returns too, to give the same paths."""
        write = Path(path).write_bytes if isinstance(path, str | PathLike) else path.write
        write(saving.encode(self._model, self._returns))

    @cached_property
    def _correlations(self) -> Floats:
        return correlations(self._filtered.z)

    def _state(self) -> State:
        if self._filtered.broken is not None:
            raise Error(f"There is no day to go on from. {self._problems[-1]}")
        return State(self._filtered.z[-1], self._filtered.sigma[-1])

    def _losses(
        self, weights: Any, level: float, horizon: int, paths: int, seed: Any
    ) -> tuple[float, float]:
        """The value at risk and the expected shortfall."""
        check_level(level)
        _check_counts(horizon, paths)
        model, state = self._model, self._state()
        w = read_weights(weights, model.assets)
        if horizon == 1:
            spread = np.sqrt(w @ as_covariance(correlations(state.z[None])[0], state.sigma) @ w)
            tail = density.quantile(level, model.df), density.tail_mean(level, model.df)
            edge, beyond = w @ model.margins.mean + spread * np.array(tail)
        else:
            check_required_count("paths, at this level,", paths, least=round(10 / level))
            totals = np.zeros(paths)
            for draw in simulation.draws(model, state, horizon, paths, seed):
                totals[draw.paths] += draw.returns @ w
            edge = np.quantile(totals, level)
            beyond = totals[totals <= edge].mean()
        return -float(edge), -float(beyond)

    def _by_parameter(self, values: Floats, name: str) -> Any:
        own = estimated(self._model.block, self._model.options.dist == "t")
        return pd.Series(values, NAMES, name=name)[own]

    def _stacked(self, matrices: Floats, keys: Any) -> Any:
        assets = self._model.assets
        rows = pd.MultiIndex.from_product([keys.to_flat_index(), assets.to_flat_index()])
        return pd.DataFrame(matrices.reshape(len(rows), -1), rows, assets, copy=True)


def _check_counts(horizon: int, paths: int) -> None:
    check_required_count("horizon", horizon)
    check_required_count("paths", paths)


def fit(
    returns: Any,
    groups: Any = None,
    dist: Distribution = "t",
    volatility: Literal["garch", "gjr"] | None = "garch",
    *,
    progress: bool = True,
) -> Fit:
    """Fit means, volatilities and score-driven correlations to daily returns.

    Args:
        returns: A DataFrame or an array of days by assets, in any unit, with NaN where a return is
            missing. Each asset needs 100 returns, and two for each asset that there is.
        groups: Each asset's group, such as its sector: a dict or a Series by asset, or a list.
        dist: "t" or "normal", for the standardized returns.
        volatility: "garch", "gjr", or None for returns that are already standardized.
        progress: Show a fit that takes more than a few seconds on standard error.

    Returns:
        A Fit. If a search did not converge, its `converged` is false, its `summary` says so first,
        and a ConvergenceWarning is issued.

    Raises:
        InvalidInput: For prices, a constant column, a duplicated asset or too few days, naming the
            asset, and for a wrong option.
    """
    options = FitOptions(dist=dist, volatility="none" if volatility is None else volatility)
    frame = read_returns(returns)
    names = read_groups(groups, frame.columns)
    check_can_be_fitted(frame, options)
    with progress_bar(progress, "Fitting") as report:
        model, _ = estimate(frame, names, options, report=report)
    return Fit(model, frame)


def load(path: str | PathLike[str]) -> Fit:
    """Read what `Fit.save` wrote.

    Raises:
        InvalidInput: If the file is no saved model, or is of a later version.
    """
    return Fit(*saving.decode(Path(path).read_bytes(), str(path)))
