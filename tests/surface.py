"""Lists what programs can depend on. `python -m tests.surface > FILE` records it at a release."""

import dataclasses
import importlib
import importlib.util
import inspect

import typer

from invgft_service.cli._app import app
from invgft_service.settings import Settings
from loadtest.harness import Service

MODULES = ("invgft", "invgft.designs", "invgft_service.client")
FRAMEWORKS = ("torch", "jax")


def python_names():
    installed = [f"invgft.{name}" for name in FRAMEWORKS if importlib.util.find_spec(name)]
    for module in map(importlib.import_module, (*MODULES, *installed)):
        own = [
            n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            if not name.startswith("_"):
                yield from _member(f"{module.__name__}.{name}", getattr(module, name))


def _member(name, value):
    yield name
    if inspect.isfunction(value):
        for place, each in enumerate(inspect.signature(value).parameters.values()):
            yield from _parameter(name, place, each)
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
    elif inspect.isclass(value):
        if hasattr(value, "model_fields"):
            yield from (f"{name}.{field}" for field in value.model_fields)
            return
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        yield from (f"{name}.{field.name}" for field in fields if not field.name.startswith("_"))
        made_by_users = name.endswith(("Client", "invgft.Session"))
        for attribute in dir(value):
            if not attribute.startswith("_") or (attribute == "__init__" and made_by_users):
                yield from _member(f"{name}.{attribute}", getattr(value, attribute, None))


def _parameter(function, place, parameter):
    if parameter.kind is parameter.VAR_KEYWORD:
        if parameter.name == "options":
            yield f"{function}(**options)"
    elif parameter.name != "self":
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{function}({place}: {parameter.name})"
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{function}({parameter.name}{default})"


def commands(command=None, name="invgft"):
    command = command or typer.main.get_command(app)
    yield name
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    yield from (f"{name} argument {place}" for place in range(len(arguments)))
    for flag in command.params:
        if flag not in arguments:
            yield from (f"{name} {spelling}" for spelling in (*flag.opts, *flag.secondary_opts))
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{name} {word}")


def routes(service):
    document = service.http.get("/openapi.json").json()

    def properties(schema):
        if "$ref" in schema:
            schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        yield from schema.get("properties", ())
        for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
            yield from properties(choice)

    for path, methods in document["paths"].items():
        for method, route in methods.items():
            yield (name := f"{method.upper()} {path}")
            yield from (
                f"{name} {each['in']} {each['name']}" for each in route.get("parameters", ())
            )
            replies = [reply for code, reply in route["responses"].items() if code < "300"]
            for verb, message in (
                ("takes", route.get("requestBody", {})),
                *(("gives", r) for r in replies),
            ):
                for media_type, content in message.get("content", {}).items():
                    yield f"{name} {verb} {media_type}"
                    if media_type == "application/json":
                        yield from (
                            f"{name} {verb} {key}" for key in properties(content.get("schema", {}))
                        )


def everything(service):
    settings = (f"setting {name}" for name in Settings.model_fields)
    return {*python_names(), *commands(), *routes(service), *settings}


if __name__ == "__main__":
    with Service(workers=1) as running:
        print(*sorted(everything(running)), sep="\n")
