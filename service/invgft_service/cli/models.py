"""`invgft fit` and `invgft backtest`."""

import io
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from invgft import ConvergenceWarning, InvalidInput
from invgft._operations import check_choice
from invgft._operations.model_options import BacktestOptions, FitOptions
from invgft_service import formats
from invgft_service.cli._flags import with_options
from invgft_service.cli._terminal import Exit, ServerOption, note, printable, progress
from invgft_service.formats import Reading

Returns = Annotated[
    Path, Argument(metavar="FILE", help="Returns: a row for each day, a column for each asset.")
]
Groups = Annotated[
    Path | None, Option(metavar="FILE", help="A table of two columns: each asset, and its group.")
]


@with_options(model=FitOptions, reading=Reading)
def fit(
    file: Returns,
    groups: Groups = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the model and the returns, as JSON.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="IMAGE", help="Draw the correlations, as PNG, SVG or PDF.")
    ] = None,
    *,
    model: FitOptions,
    reading: Reading,
) -> None:
    """Fit volatilities and changing correlations to daily returns, and print a summary.

    Exits with 2 for bad input, and 3 for no convergence.
    """
    from invgft_service.cli import _plot

    models = _models()
    _check_outputs([output, plot], inputs=[file, groups])
    if output:
        check_choice("format", output.suffix[1:].lower(), ["json"])
    if plot:
        _plot.check(plot)
    returns, by_asset = _read(file, groups, reading)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # said below
        result = models.fit(returns, by_asset, **asdict(model))
    _show(result.summary())
    if output:
        with formats.replacing(output) as saved:
            result.save(saved)
    if plot:
        _draw(result, plot)
    if not result.converged:
        note(result.reason)
        raise typer.Exit(Exit.NOT_CONVERGED)


@with_options(model=BacktestOptions, reading=Reading)
def backtest(
    file: Returns,
    groups: Groups = None,
    weights: Annotated[
        list[str] | None,
        Option(
            "--weight", metavar="ASSET=NUMBER", help="Repeat for more. By default equal shares."
        ),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write a row for each held-out day.")
    ] = None,
    server: ServerOption = None,
    *,
    model: BacktestOptions,
    reading: Reading,
) -> None:
    """Refit on a rolling window, and score each later day beside DCC and a constant correlation.

    Exits with 2 for bad input, 3 for no convergence, and 4 for a server that cannot be reached.
    """
    models = _models()
    _check_outputs([output], inputs=[file, groups])
    if output:
        check_choice("format", output.suffix[1:].lower(), formats.TABLE_FORMATS)
    returns, by_asset = _read(file, groups, reading)
    arguments = asdict(model) | {"groups": by_asset, "weights": _holdings(weights)}
    if server:
        result = models.Backtest(_run_on(server, file, arguments | asdict(reading), output))
    else:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # said below
            result = models.backtest(returns, **arguments)
        if output:
            _write(result.days, output)
    _show(repr(result))
    if not result.converged:
        note("Some fits did not converge. The column `converged` marks their days.")
        raise typer.Exit(Exit.NOT_CONVERGED)


def _models() -> Any:
    try:
        from invgft import models
    except ModuleNotFoundError as error:
        raise InvalidInput(
            f"This needs {error.name}. Install it with: pip install 'invgft[models]'"
        ) from None
    return models


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse now what would otherwise fail after minutes of work, or replace an input."""
    for path in filter(None, outputs):
        if path.is_dir() or not path.parent.is_dir():
            raise InvalidInput(f"Cannot write {path}. Name a file in a folder that exists.")
        if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
            raise InvalidInput(f"{path} is an input. Name another file for the output.")


def _read(file: Path, groups: Path | None, reading: Reading) -> tuple[Any, dict[str, str] | None]:
    from invgft_service.cli._run import opened

    with opened("fit", file) as (source, limit):
        returns = formats.read_observations(source, reading, max_bytes=limit)
    if groups is None:
        return returns, None
    with opened("fit", groups) as (source, limit):
        return returns, formats.read_groups(source, None, returns.labels or (), max_bytes=limit)


def _holdings(weights: list[str] | None) -> dict[str, float] | None:
    holdings: dict[str, float] = {}
    for text in weights or ():
        asset, _, number = text.rpartition("=")
        try:
            holdings[asset] = holdings.get(asset, 0) + float(number)
        except ValueError:
            raise InvalidInput(f"--weight takes ASSET=NUMBER, not {text!r:.60}.") from None
    return holdings or None


def _show(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))))


def _draw(result: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    # A label in a script that the font lacks is no reason for a warning.
    with warnings.catch_warnings(action="ignore"), formats.replacing(path) as image:
        figure = result.plot()
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    plt.close(figure)


def _write(days: Any, path: Path) -> None:
    fields = {name: column.to_numpy() for name, column in days.items()}
    part = formats.ResultPart(fields, {days.index.name: days.index.astype(str).to_numpy(str)})
    with formats.replacing(path) as file:
        file.writelines(formats.encode([part], path.suffix[1:].lower(), shape=(len(days),)))


def _run_on(server: str, file: Path, arguments: dict[str, Any], output: Path | None) -> Any:
    """Run the backtest as a job, and give its table of days."""
    import pandas as pd

    from invgft_service.client import Client

    with Client(server) as client, progress("Backtesting") as update:
        job = client.submit_backtest(file, **arguments)
        note(f"Started job {job.id}.")
        try:
            client.wait(job, progress=lambda now: update(now.done, now.total))
        except KeyboardInterrupt:
            client.cancel(job)
            raise
        if output:
            client.download(job, output)
        return pd.read_csv(io.BytesIO(client.result(job, format="csv")), index_col=0)
