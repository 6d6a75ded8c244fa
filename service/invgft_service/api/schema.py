"""The OpenAPI document. The entries of the operations are derived from their table."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from fastapi import FastAPI
from pydantic import TypeAdapter

from invgft._operations.tables import column_options
from invgft_service import problems, wire
from invgft_service.api.access import OPEN_PATHS
from invgft_service.api.media import ARROW
from invgft_service.operations import OPERATIONS, STEP, Field, Input, Operation
from invgft_service.operations.tables import TABLE_OPERATIONS

Schema: TypeAlias = dict[str, Any]

INTRODUCTION = """\
Inverts the generalized Fisher transformation of correlation matrices (Archakov and Hansen, 2026).

`z` lists the below-diagonal elements of log C, column by column. Leading axes are batch axes, and
a JSON batch may mix sizes. A bad item gets its own `status` and `reason` and is counted in
`failed`; the others are solved. Errors are `application/problem+json`.
"""

_TYPES = {"f": ["number", "null"], "i": "integer", "b": "boolean", "U": "string"}
FILE = {"schema": {"type": "string", "format": "binary"}}
_STRINGS = {"type": "array", "items": {"type": "string"}}
_ITERATE = {"type": "array", "items": {"type": [*_TYPES["f"], "string"]}, "maxItems": 2}
_PROBLEM = {
    "type": "object",
    "description": "A refusal, as in RFC 9457.",
    "required": ["type", "title", "status", "detail"],
    "properties": {
        "type": {"type": "string", "examples": [f"{problems.TYPE_PREFIX}invalid-input"]},
        "title": {"type": "string", "examples": ["Invalid input"]},
        "status": {"type": "integer", "examples": [422]},
        "detail": {"type": "string", "description": "The cause and the remedy."},
    },
}
_SUMMARY = {
    "failed": {"type": "integer", "description": "The number of items that have a reason."},
    "labels": _STRINGS | {"description": "The variables that a CSV body named."},
    "keys": {
        "type": "object",
        "additionalProperties": _STRINGS,
        "description": "The dates or other keys of the items of a CSV body.",
    },
    "notes": _STRINGS | {"description": "How an ambiguous CSV body was read."},
}


def document(app: FastAPI) -> Schema:
    """FastAPI's description of its own routes, with the bare routes, the problems and the token."""
    spec = FastAPI.openapi(app)
    bare = {operation.path: {"post": _describe(operation)} for operation in OPERATIONS.values()}
    spec["paths"] = bare | spec["paths"] | {STEP.path: {"post": _describe_step()}}
    components = spec.setdefault("components", {})
    models = components.setdefault("schemas", {})
    for unused in ("HTTPValidationError", "ValidationError"):
        models.pop(unused, None)
    models["Problem"] = _PROBLEM
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}

    content = {problems.MEDIA_TYPE: {"schema": _reference("Problem")}}
    for path, entries in spec["paths"].items():
        for entry in entries.values():
            entry["responses"].pop("422", None)
            for message in (entry.get("requestBody", {}), *entry["responses"].values()):
                _move_to(models, message.get("content", {}).get(wire.JSON, {}))
            entry["responses"]["4XX"] = {"description": "Refused.", "content": content}
            entry["responses"]["5XX"] = {"description": "Busy or not ready.", "content": content}
            if app.state.settings.token is not None and path not in OPEN_PATHS:
                entry["security"] = [{"token": []}]
    return spec


def _move_to(models: Schema, content: Schema) -> None:
    """Make an object's schema a named model, which client generators turn into a class."""
    if {"title", "properties"} <= (schema := content.get("schema", {})).keys():
        models[schema["title"]], content["schema"] = schema, _reference(schema["title"])


def _reference(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _describe(operation: Operation, tag: str = "Operations", more: Schema | None = None) -> Schema:
    """The entry of an operation's route, whose reply may have `more` members."""
    title = operation.name.title().replace("_", "")
    options = option_schemas(operation.options) | {"outputs": outputs_schema(operation)}
    inputs = {name: _input(spec) for name, spec in operation.inputs.items()}
    request = {
        "title": f"{title}Request",
        "type": "object",
        "properties": inputs | options,
        "required": list(operation.example),  # an example has only what is required
        "additionalProperties": False,
    }
    fields = {name: _field(field) for name, field in operation.fields.items()}
    always = [name for name in operation.diagnostics if operation.fields[name].when is None]
    reply = {
        "title": f"{title}Reply",
        "type": "object",
        "properties": fields | _SUMMARY | (more or {}),
        "required": [*always, "failed", *(more or {})],
    }
    entry: Schema = {
        "tags": [tag],
        "operationId": operation.name,
        "summary": operation.summary,
        "description": f"An NPY or CSV body is `{next(iter(inputs))}`, with the options in the "
        "query string. An NPZ body has one array for each input. "
        f"`Accept: {wire.NPZ}` gives one array for each field.",
        "parameters": [parameter(name, schema) for name, schema in options.items()],
        "requestBody": {
            "required": True,
            "content": {
                wire.JSON: {"schema": request, "examples": _examples(operation.example)},
                wire.NPY: FILE,
                wire.NPZ: FILE,
                wire.CSV: {"schema": {"type": "string"}},
            },
        },
        "responses": {
            "200": {
                "description": "Scalars for one item; for a batch, lists over its axes.",
                "headers": {wire.FAILED_HEADER: {"schema": _SUMMARY["failed"]}},
                "content": {wire.JSON: {"schema": reply}, wire.NPZ: FILE},
            }
        },
    }
    if operation.name in TABLE_OPERATIONS:
        entry["description"] += " An Arrow IPC stream has one row for each item, in and out."
        entry["requestBody"]["content"][ARROW] = entry["responses"]["200"]["content"][ARROW] = FILE
        entry["parameters"] += [
            parameter(option, {"type": "string", "description": f"The Arrow column with {name}."})
            for name, option in column_options(operation).items()
        ]
    return entry


def _describe_step() -> Schema:
    numbers = {
        "step": {"type": "integer", "description": "The number of the first z."},
        "next_step": {"type": "integer", "description": "The number for the next message."},
    }
    entry = _describe(STEP, "Sessions", numbers)
    session = {"name": "id", "in": "path", "required": True, "schema": {"type": "string"}}
    return entry | {"parameters": [session, *entry["parameters"]]}


def option_schemas(kind: type) -> dict[str, Schema]:
    """The schema of each field of a dataclass of options."""
    return {
        field.name: TypeAdapter(wire.option_types(kind)[field.name]).json_schema()
        | {"description": field.metadata["help"], "default": field.default}
        for field in dataclasses.fields(kind)
    }


def outputs_schema(operation: Operation) -> Schema:
    """The schema of the option that picks the large fields."""
    return {
        "type": "array",
        "items": {"type": "string", "enum": list(operation.fields)},
        "description": f"Which of {', '.join(operation.outputs)} to return; by default all.",
    }


def parameter(name: str, schema: Schema) -> Schema:
    """An option as a parameter of the query string."""
    # A query string has no null, and the pages would send a default along with every request.
    forms = [form for form in schema.get("anyOf", [schema]) if form.get("type") != "null"]
    plain = forms[0] if len(forms) == 1 else {"anyOf": forms}
    plain = {key: value for key, value in plain.items() if key not in ("default", "description")}
    return {"name": name, "in": "query", "description": schema["description"], "schema": plain}


def _input(spec: Input) -> Schema:
    if spec.groups:
        return _list({"type": ["number", "string"]}) | {"description": spec.help}
    return _batched({"type": _TYPES["f"]}, spec.ndim, spec.help)


def _field(field: Field) -> Schema:
    if isinstance(field.blank, list):
        return _batched(_ITERATE, 1, field.help)
    element: Schema = {"type": _TYPES[np.asarray(field.blank).dtype.kind]}
    if field.choices:
        element["enum"] = list(field.choices)
    return _batched(element, field.ndim, field.help)


def _batched(element: Schema, axes: int, description: str) -> Schema:
    """One item with so many axes, a list of them, or a batch with more axes."""
    one = element
    for _ in range(axes):
        one = _list(one)
    # These have no titles, since client generators would name different classes alike.
    forms = {"One item.": one, "A batch.": _list(one), "Several batch axes.": _list(_list({}))}
    choices = [form | {"description": words} for words, form in forms.items()]
    return {"description": description, "anyOf": choices}


def _list(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _examples(example: Mapping[str, Any]) -> Schema:
    first = next(iter(example))
    batch = {**example, first: [example[first]] * 2}
    return {
        "one": {"summary": "One item", "value": dict(example)},
        "batch": {"summary": "A batch", "value": batch},
    }
