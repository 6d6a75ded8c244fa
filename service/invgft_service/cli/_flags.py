"""Flags derived from the dataclasses that define the options, so that each is defined once."""

import dataclasses
import functools
import inspect
import types
from collections.abc import Callable
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer

Command = Callable[..., None]


def with_options(**groups: type[Any]) -> Callable[[Command], Command]:
    """Give a command one flag for each field of each dataclass, and pass it the instances.

    Each keyword names a parameter of the command, and the panel of its flags in the help.
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters
        parameters = [parameter for name, parameter in own.items() if name not in groups]
        for name, group in groups.items():
            parameters += [_flag(field, name.title()) for field in dataclasses.fields(group)]

        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            for name, group in groups.items():
                names = [field.name for field in dataclasses.fields(group)]
                given[name] = group(**{field: given.pop(field) for field in names})
            command(**given)

        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {flag.name: flag.annotation for flag in parameters}
        return wrapper

    return decorate


def _flag(field: dataclasses.Field[Any], panel: str) -> inspect.Parameter:
    kind, text = field.type, field.metadata["help"]
    if get_origin(kind) in (Union, types.UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is Literal:
        # Taken as text, so that a misspelt choice gets the library's own suggestion.
        kind, text = str, f"{text} One of: {' '.join(get_args(kind))}"
    name = field.name.replace("_", "-")
    three_way = kind is bool and field.default is None
    option = typer.Option(
        f"--{name}/--no-{name}" if three_way else f"--{name}", help=text, rich_help_panel=panel
    )
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=field.default,
        annotation=Annotated[kind, option],
    )
