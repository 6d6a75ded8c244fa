"""The two ends of each public function, for a client that has the middle computed elsewhere.

Some names check a call's arguments. The others make the library's result of an operation's fields,
with the library's own errors and warnings.
"""

from invgft._blocks.likelihood import check_arguments as check_block_arguments
from invgft._blocks.pattern import as_sizes, as_tables
from invgft._calculus.likelihood import add_up
from invgft._core.options import OptionKeywords
from invgft._core.result import Result, warn_failed
from invgft._core.solution import source_of
from invgft._forward.forward import announce as announce_forward
from invgft._forward.forward import check_errors, labelled
from invgft._models.filter import assemble as assemble_filter
from invgft._models.filter import check_arguments as check_filter_arguments

__all__ = [
    "OptionKeywords",
    "Result",
    "add_up",
    "announce_forward",
    "as_sizes",
    "as_tables",
    "assemble_filter",
    "check_block_arguments",
    "check_errors",
    "check_filter_arguments",
    "labelled",
    "source_of",
    "warn_failed",
]
