"""The report's plots, as SVG. This module needs the `plot` extra."""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from invgft._operations import Options
from invgft_service.study.names import DEFAULT, parse_design
from invgft_service.study.summary import History, Rate, Summary
from invgft_service.study.tables import by_design, design_title, method_title

WIDTH = 11  # inches
PAPER_PANELS = ("one-factor", "gaussian:sigma=4")  # the designs of its panels (a) and (b)
RESIDUAL_RANGE = (1e-16, 1e6)  # a history is cut to it, or a diverging one would flatten the rest


def convergence(summary: Summary) -> str | None:
    """The panels of the paper's figure, as far as the study has the data for them."""
    paper = [parse_design(text).name for text in PAPER_PANELS]
    traced = dict.fromkeys(history["design"] for history in summary["histories"])
    designs = sorted(traced, key=lambda design: design not in paper)[: len(paper)]
    rates = [rate for rate in summary["rates"] if rate["iterations"]]
    if not designs:
        return None

    titles = {row["method"]: method_title(row) for row in summary["rows"]}
    figure = Figure(figsize=(WIDTH, 4.2), layout="constrained")
    panels = figure.subplots(1, len(designs) + bool(rates), squeeze=False)[0]
    for axes, letter, design in zip(panels, "ab", designs, strict=False):
        _histories(axes, [h for h in summary["histories"] if h["design"] == design], titles)
        axes.set_title(f"({letter}) {design_title(design)}", fontsize="medium")
    lines = {line.get_label(): line for axes in panels for line in axes.get_lines()}
    named = [lines[title] for title in dict.fromkeys(titles.values()) if title in lines]
    figure.legend(handles=named, loc="outside lower center", ncols=_columns(titles), frameon=False)
    if rates:
        _rates(panels[-1], rates)
        panels[-1].set_title(f"({'abc'[len(designs)]}) The fixed point's rate", fontsize="medium")
    return _svg(figure)


def times(summary: Summary) -> str | None:
    """A bar for each of our times, with a mark at the published one."""
    labels, timed = [], []
    for design, rows in by_design(summary).items():
        labels.append(design_title(design))
        for row in rows:
            if row["milliseconds"]:
                timed.append((len(labels), row["milliseconds"], row))
            labels.append(method_title(row))
    if not timed:
        return None

    methods = list(dict.fromkeys(row["method"] for row in summary["rows"]))
    places, ours, rows_timed = zip(*timed, strict=True)
    figure = Figure(figsize=(WIDTH, 1.2 + 0.19 * len(labels)), layout="constrained")
    axes = figure.subplots()
    axes.barh(places, ours, color=[_colour(row["method"], methods) for row in rows_timed], log=True)
    paper = [row["paper_milliseconds"] or math.nan for row in rows_timed]
    if not np.isnan(paper).all():
        axes.plot(paper, places, "D", color="black", mfc="white", ms=5, label="published")
        figure.legend(loc="outside upper right", frameon=False)
    axes.set_yticks(range(len(labels)), labels, fontsize="small")
    headings = {design_title(design) for design in by_design(summary)}
    for label in axes.get_yticklabels():
        label.set_fontweight("bold" if label.get_text() in headings else "normal")
    axes.set(xlabel="milliseconds for one inversion", ylim=(len(labels), -1), axisbelow=True)
    axes.set_xlim(left=min(ours) / 3)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", top=True, labeltop=True)
    axes.grid(axis="x", alpha=0.3)
    return _svg(figure)


def _histories(axes: Axes, histories: list[History], titles: dict[str, str]) -> None:
    for history in histories:
        method, residuals = history["method"], np.clip(history["residuals"], *RESIDUAL_RANGE)
        colour, points = _colour(method, list(titles)), np.arange(1, len(residuals) + 1)
        style = "--" if list(titles).index(method) >= 10 and method != DEFAULT else "-"
        axes.loglog(points, residuals, style, color=colour, label=titles[method])
        if not history["converged"]:
            axes.plot(points[-1], residuals[-1], "x", color=colour, ms=10, mew=2.5)
    axes.set(xlabel="iteration", ylabel="residual")
    axes.grid(alpha=0.3)


def _rates(axes: Axes, rates: list[Rate]) -> None:
    slowness = 1 / (1 - np.concatenate([rate["local_factors"] for rate in rates]))
    iterations = np.concatenate([rate["iterations"] for rate in rates])
    # Drawn as an image, so that thousands of draws do not swell the page.
    axes.loglog(slowness, iterations, ".", color="C0", alpha=0.5, rasterized=True)
    ends = np.array([1, 1.2 * slowness.max()])
    axes.loglog(ends, -math.log(Options.tol) * ends, color="black", linewidth=1)
    axes.set(xlabel="1 / smallest eigenvalue of H*", ylabel="iterations")
    axes.grid(alpha=0.3)


def _colour(method: str, methods: Sequence[str]) -> str:
    return "0.15" if method == DEFAULT else f"C{methods.index(method)}"


def _columns(titles: dict[str, str]) -> int:
    """As many columns of the legend as fit its longest entry."""
    return max(1, 120 // (8 + max(map(len, titles.values()))))


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return text.getvalue()
