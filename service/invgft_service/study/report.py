"""A summary as one HTML page that loads nothing from elsewhere."""

import base64
import threading
from html import escape
from importlib.resources import files
from string import Template

from invgft_service.study.published import PRESETS
from invgft_service.study.summary import Row, Summary
from invgft_service.study.tables import HEADINGS, by_design, describe, design_title, pairs

_NO_PLOTS = (
    '<p class="notice">The plots need Matplotlib where the report is made. In the clone, run '
    '<code>pip install ".[plot]"</code>, and then ask for the report again.</p>'
)
_CONVERGENCE = (
    "The residual, max |diag(exp A[x]) &minus; 1|, at each iteration on the first draw. "
    "A cross marks a run that failed."
)
_RATE = (
    " The last panel has a dot for each draw. Its line is the paper's worst case for the fixed "
    "point, |log 10<sup>&minus;13</sup>| / &lambda;<sub>min</sub>(H*)."
)
_TIMES = "Bars are our times, on one core. Compare their ratios with the paper's, not their sizes."

_drawing = threading.Lock()  # Matplotlib's fonts and text parser are shared between threads


def report_html(summary: Summary) -> str:
    """Our figures beside the published ones, the panels of the paper's figure, and the times."""
    preset = summary["preset"]
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    return page.substitute(
        title=escape(f"{PRESETS[preset]} ({preset})" if preset else "Benchmark study"),
        version=escape(summary["version"]),
        seed=summary["seed"],
        headings="".join(f'<th colspan="2" scope="colgroup">{name}</th>' for name in HEADINGS),
        sources='<th>ours</th><th class="paper">paper</th>' * len(HEADINGS),
        designs="\n".join(map(_design, by_design(summary).values())),
        plots=_plots(summary),
    )


def _design(rows: list[Row]) -> str:
    heading = (
        f'<tr><th class="design" colspan="{1 + 2 * len(HEADINGS)}" scope="rowgroup">'
        f"{escape(design_title(rows[0]['design']))} <small>{escape(describe(rows))}</small>"
        "</th></tr>"
    )
    return "\n".join(["<tbody>", heading, *map(_row, rows), "</tbody>"])


def _row(row: Row) -> str:
    label = f"{escape(row['paper_label'])} " if row["paper_label"] else ""
    method = escape(row["method"]).replace(",", ",<wbr>")
    figures = "".join(
        f'<td>{ours}</td><td class="paper">{paper}</td>' for ours, paper in pairs(row)
    )
    return f'<tr><th scope="row">{label}<code>{method}</code></th>{figures}</tr>'


def _plots(summary: Summary) -> str:
    try:
        from invgft_service.study import plots
    except ImportError:
        return _NO_PLOTS
    has_rates = any(rate["iterations"] for rate in summary["rates"])
    with _drawing:
        sections = [
            _figure("Convergence", plots.convergence(summary), _CONVERGENCE + _RATE * has_rates),
            _figure("Times", plots.times(summary), _TIMES),
        ]
    return "\n".join(sections)


def _figure(title: str, svg: str | None, caption: str) -> str:
    if svg is None:
        return ""
    data = base64.b64encode(svg.encode()).decode()
    return (
        f'<h2>{title}</h2><figure><figcaption>{caption}</figcaption><img alt="{title}" '
        f'src="data:image/svg+xml;base64,{data}"></figure>'
    )
