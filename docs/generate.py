"""The pages of the site that are not in this folder. `make docs` runs this as a hook of MkDocs."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from invgft_service.cli._app import app

ROOT = Path(__file__).parents[1]
ECOSYSTEMS = ("models", "designs", "pandas", "sklearn", "arrow", "torch", "jax", "numpyro", "numba")
MODULES = ("invgft", *(f"invgft.{name}" for name in ECOSYSTEMS), "invgft_service.client")
LINKED = ("LICENSE", "deploy/*", "docker/*", "examples/*.py")  # pages point to these files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the reference, and the project's files that lie outside this folder."""
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8"),
        "CHANGELOG.md": (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"),
        "reference.md": "\n".join(["# Python reference\n", *map(_module, MODULES)]),
        "commands.md": "\n".join(["# Commands\n", *_commands(typer.main.get_command(app))]),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    for path in (path for pattern in LINKED for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository, and the site has all pages in one folder."""
    return re.sub(r"\]\((?:docs/|\.\./)", "](", markdown.replace("](../README.md", "](index.md"))


def _module(name: str) -> str:
    # The client's methods are made from the operations, so only an import shows them.
    inspected = "    options: {force_inspection: true}\n" if name.endswith("client") else ""
    return f"::: {name}\n{inspected}"


def _commands(command: Any, parent: Any = None, name: str = "invgft") -> Iterator[str]:
    """The help of `command` and of those below it, as the parser words it."""
    context = command.context_class(command, parent=parent, info_name=name, terminal_width=96)
    yield f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    for subname, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(subcommand, context, subname)
