"""The picture of `--plot`: C as a heat map, beside the convergence history or beside log C."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from invgft import unvecl
from invgft._operations import Floats, Iterate, Order, check_choice
from invgft_service import formats
from invgft_service.cli._summary import item_name
from invgft_service.cli._terminal import printable
from invgft_service.formats._extras import require
from invgft_service.operations import Fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf", "jpg")
_MOST_LABELS, _MOST_NUMBERS = 40, 10  # variables, beyond which the text would overlap
_EXACT = 1e-17  # where a residual of zero is drawn


def check(path: Path) -> None:
    """Refuse a plot that cannot be made, before any work is done."""
    check_choice("image format", path.suffix[1:].lower(), _FORMATS)
    require("matplotlib", "plot")


def draw(path: Path, fields: Fields, batch: formats.Batch, order: Order) -> None:
    """Draw the first item of `batch`, whose result is the first row of `fields`."""
    import matplotlib
    from matplotlib.figure import Figure

    # A label is no formula, and one in a script that the font lacks is no reason for a warning.
    with (
        matplotlib.rc_context({"text.parse_math": False}),
        warnings.catch_warnings(action="ignore"),
    ):
        figure = Figure(figsize=(11, 4.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        if "C" in fields:
            _heat_map(left, "C", fields["C"][0], batch.labels)
            _history(right, fields["history"][0], fields["status"][0])
        else:
            _heat_map(left, "C as given", batch.values[0], batch.labels)
            log = unvecl(fields["z"][0], order=order) + np.diag(fields["x"][0])
            _heat_map(right, "log C: z off the diagonal, x on it", log, batch.labels)
        if batch.shape:
            figure.suptitle(f"Item {printable(item_name(batch, 0))} of {len(batch.values):,}")
        with formats.replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _heat_map(axes: "Axes", title: str, matrix: Floats, labels: tuple[str, ...] | None) -> None:
    n, reach = len(matrix), np.abs(matrix[np.isfinite(matrix)]).max(initial=1)
    image = axes.imshow(matrix, "RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    axes.set_title(title)
    if n <= _MOST_LABELS:
        names = [f"{printable(label):.24}" for label in labels or map(str, range(1, n + 1))]
        size = "medium" if n <= _MOST_NUMBERS else "x-small"
        axes.set_xticks(range(n), names, rotation=90 if labels else 0, fontsize=size)
        axes.set_yticks(range(n), names, fontsize=size)
    if n <= _MOST_NUMBERS:
        for i, j in np.argwhere(np.isfinite(matrix)):
            colour = "white" if abs(matrix[i, j]) > 0.6 * reach else "black"
            axes.text(j, i, f"{matrix[i, j]:.2f}", ha="center", va="center", color=colour, size=8)


def _history(axes: "Axes", history: list[Iterate], status: str) -> None:
    residuals = np.array([point.residual for point in history], float)
    exponents = np.log10(np.maximum(residuals, _EXACT))
    axes.plot(exponents, color="lightgrey", zorder=1)
    for step in dict.fromkeys(point.step for point in history):
        places = [index for index, point in enumerate(history) if point.step == step]
        axes.scatter(places, exponents[places], label=step)
    axes.set(title=f"Convergence: {status}", xlabel="iteration", ylabel="max |diag(exp A) - 1|")
    axes.locator_params(integer=True)
    axes.yaxis.set_major_formatter("1e{x:g}")
    axes.legend(title="step", frameon=False)
