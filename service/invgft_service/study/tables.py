"""A summary as CSV and as a terminal table, and the wording that the report shares with them."""

import csv
import io
from typing import NamedTuple

from rich import box
from rich.console import Group
from rich.table import Column, Table
from rich.text import Text

from invgft_service.study.names import parse_design
from invgft_service.study.summary import Row, Summary

HEADINGS = ("Evaluations", "Most", "Products", "Failed", "Time, ms")


class Pair(NamedTuple):
    """Our figure and the paper's, as text. One that does not exist is empty."""

    ours: str
    paper: str


def to_csv(summary: Summary) -> str:
    """The rows of the summary, at full precision."""
    text = io.StringIO()
    writer = csv.DictWriter(text, Row.__annotations__, lineterminator="\n")
    writer.writeheader()
    writer.writerows(summary["rows"])
    return text.getvalue()


def to_table(summary: Summary) -> Group:
    """A table for each design, with the paper's figures in brackets."""
    tables = []
    for rows in by_design(summary).values():
        table = Table(
            Column("Method", overflow="fold", ratio=1),
            *(Column(name, justify="right", no_wrap=True, min_width=7) for name in HEADINGS),
            box=box.SIMPLE_HEAD,
            pad_edge=False,
            collapse_padding=True,
        )
        for row in rows:
            table.add_row(Text(method_title(row)), *map(_bracketed, pairs(row)))
        title = Text(design_title(rows[0]["design"]), style="bold")
        tables.append(Group(title, Text(describe(rows), style="dim"), table))
    return Group(*tables, Text("The paper's figures are in brackets.", style="dim"))


def by_design(summary: Summary) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in summary["rows"]:
        groups.setdefault(row["design"], []).append(row)
    return groups


def design_title(name: str) -> str:
    design = parse_design(name)
    values = (f"{key} = {value:g}" for key, value in design.parameters.items())
    return ", ".join([design.family.capitalize(), *values])


def method_title(row: Row) -> str:
    return row["paper_label"] or row["method"]


def describe(rows: list[Row]) -> str:
    """The draws and the conditioning of the design that `rows` share."""
    row, draws = rows[0], max(row["draws"] for row in rows)
    condition = Pair(_fixed(row["log10_condition"], 1), _fixed(row["paper_log10_condition"], 1))
    factor = Pair(_fixed(row["local_factor"], 2), _fixed(row["paper_local_factor"], 2))
    return (
        f"{draws:,} draw{'s' * (draws != 1)}; log10 condition {_bracketed(condition)}; "
        f"local factor {_bracketed(factor)}"
    )


def pairs(row: Row) -> list[Pair]:
    """The figures under `HEADINGS`."""
    return [
        Pair(_number(row["evaluations"]), _number(row["paper_evaluations"])),
        Pair(_number(row["max_evaluations"]), _number(row["paper_max_evaluations"])),
        Pair(_number(row["hessian_products"] or None), _number(row["paper_hessian_products"])),
        Pair(
            _share(row["failures"], row["draws"]), _share(row["paper_failures"], row["paper_draws"])
        ),
        Pair(_number(row["milliseconds"]), _number(row["paper_milliseconds"])),
    ]


def _bracketed(pair: Pair) -> str:
    return f"{pair.ours or '-'} ({pair.paper})" if pair.paper else pair.ours or "-"


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _fixed(value: float | None, decimals: int) -> str:
    return "" if value is None else f"{value:.{decimals}f}"


def _share(part: float | None, whole: int | None) -> str:
    return "" if part is None or not whole else f"{100 * part / whole:.3g}%" if part else "0"
