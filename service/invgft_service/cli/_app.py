"""The tree of subcommands, and the one place where an exception becomes a sentence and a code."""

import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import invgft
from invgft_service.cli._terminal import Exit, note
from invgft_service.cli.bench import bench
from invgft_service.cli.compile import compile_all
from invgft_service.cli.datasets import loglik, status
from invgft_service.cli.jobs import jobs
from invgft_service.cli.models import backtest, fit
from invgft_service.cli.move import move
from invgft_service.cli.node import node
from invgft_service.cli.serve import serve
from invgft_service.cli.transforms import forward, inverse

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # loading rich would double the time that help takes
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(inverse)
app.command()(forward)
app.command()(loglik)
app.command()(status)
app.command()(fit)
app.command()(backtest)
app.command()(serve)
app.command()(node)
app.command()(move)
app.command("compile")(compile_all)
app.command()(bench)
app.add_typer(jobs, name="jobs")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"invgft {invgft.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """The generalized Fisher transformation of correlation matrices, and its fast inverse."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit."""
    try:
        app(arguments, prog_name="invgft")
    except invgft.InvalidInput as error:
        _fail(str(error), Exit.BAD_INPUT)
    except invgft.Error as error:
        from invgft_service.client import Unreachable

        _fail(str(error), Exit.UNREACHABLE if isinstance(error, Unreachable) else Exit.FAILURE)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}.", Exit.FAILURE)
    except MemoryError:
        _fail("There is not enough memory. Split the file, or submit it as a job.", Exit.FAILURE)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        fault = f"{type(error).__name__}: {error!s:.200}"
        _fail(f"A fault in invgft ({fault}). PYTHONDEVMODE=1 shows where.", Exit.FAILURE)


def _fail(message: str, code: Exit) -> NoReturn:
    note(f"Error: {message}")
    sys.exit(code)
