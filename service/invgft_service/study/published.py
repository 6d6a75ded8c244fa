"""The figures that Archakov and Hansen (2026) publish. Their tables are also our presets.

published.csv has a line for each cell of those tables. The paper gives most times of its Table S4
as ratios; the file has them in milliseconds.
"""

import csv
import functools
from importlib.resources import files
from typing import NamedTuple

from invgft_service.study.names import parse_design, parse_method

PRESETS = {
    "table1": "The four main methods on all designs",
    "table2": "Sensitivity to the tolerance",
    "table3": "Broyden's method, as published and globalized",
    "table4": "Newton with Armijo backtracking against full Newton",
    "table5": "Anderson acceleration and L-BFGS",
    "tableS1": "Ablation of the Newton step",
    "tableS2": "The memory and the guard of Anderson acceleration",
    "tableS3": "Warm starts and the tangent predictor",
    "tableS4": "Quadrature preconditioning",
    "warm-starts": "Sequential inversion by each method",
    "figure1": "Convergence histories, and the fixed point's rate",
}

# The median log10 of the condition number of C, and the median of 1 - lambda_min(H*).
_CONDITIONING = {
    "toeplitz:rho=0.5": (1.0, 0.16),
    "toeplitz:rho=0.9": (2.5, 0.55),
    "toeplitz:rho=0.99": (4.2, 0.77),
    "toeplitz:n=300,rho=0.99": (None, 0.77),
    "wishart": (1.5, 0.13),
    "one-factor": (4.3, 0.79),
    "gaussian:sigma=2": (23.0, 0.94),
    "gaussian:sigma=4": (46.0, 0.97),
}


class Published(NamedTuple):
    """One method on one design in one table. A figure that the table lacks is None."""

    preset: str
    design: str
    method: str
    label: str
    draws: int
    evaluations: float | None
    max_evaluations: float | None
    hessian_products: float | None
    failures: float | None
    milliseconds: float | None


@functools.cache
def cells() -> list[Published]:
    """Every published cell, in the paper's order."""
    text = files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
    _, *lines = csv.reader(text.splitlines())
    return [
        Published(
            preset,
            parse_design(design).name,
            parse_method(method).name,
            label,
            int(draws),
            *(float(figure) if figure else None for figure in figures),
        )
        for preset, design, method, label, draws, *figures in lines
    ]


def find(design: str, method: str, preset: str | None) -> Published | None:
    """The cell of that preset, or else that of the first table that has one."""
    matches = [cell for cell in cells() if (cell.design, cell.method) == (design, method)]
    return min(matches, key=lambda cell: cell.preset != preset, default=None)


def conditioning(design: str) -> tuple[float | None, float | None]:
    """The published log10 condition number and local factor of a design."""
    known = {parse_design(text).name: figures for text, figures in _CONDITIONING.items()}
    return known.get(design, (None, None))
