"""Benchmark studies, which cross designs, methods and replications as the paper's tables do.

A `Study` divides into `Unit`s, `run_unit` turns each into records on any worker, and `summarize`
turns those into the summary from which the CSV, the terminal table and the report are made.
"""

from invgft_service.study.measure import run_unit
from invgft_service.study.plan import Study, Unit
from invgft_service.study.published import PRESETS
from invgft_service.study.report import report_html
from invgft_service.study.summary import Summary, summarize
from invgft_service.study.tables import to_csv, to_table

__all__ = [
    "PRESETS",
    "Study",
    "Summary",
    "Unit",
    "report_html",
    "run_unit",
    "summarize",
    "to_csv",
    "to_table",
]
