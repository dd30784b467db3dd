"""What is public, and which changes to it would break a client.

`python -m tests.interface.contract` refreshes the snapshots.
"""

import json
from pathlib import Path
from types import SimpleNamespace
from typing import Literal, get_args, get_origin

from typer.main import get_command

from app.api.app import create_app
from app.cli.main import cli
from app.service.context import Instruments

FOLDER = Path(__file__).parent
LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
EXACT = ("pattern", "format", "multipleOf")


def openapi():
    """The document depends on no store."""
    service = SimpleNamespace(live=None, instruments=Instruments())
    return json.loads(json.dumps(create_app(service).openapi()))


def commands(command=None, name="driftcharge"):
    """Each command's inputs as a JSON schema, so that one checker serves both."""
    command = command or get_command(cli)
    if below := getattr(command, "commands", None):
        return {k: v for word, c in below.items() for k, v in commands(c, f"{name} {word}").items()}
    properties, required, place = {}, [], 0
    for parameter in command.params:
        kind, variables = parameter.type_descriptor.annotation, parameter.envvar or []
        schema = {"type": kind.__name__}
        schema |= {"enum": list(get_args(kind))} if get_origin(kind) is Literal else {}
        bounds = {"minimum": parameter.min, "maximum": parameter.max}
        schema |= {key: bound for key, bound in bounds.items() if bound is not None}
        if parameter.param_type_name == "argument":
            place += 1
            names = [f"argument {place}"]
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
        names += [f"${v}" for v in ([variables] if isinstance(variables, str) else variables)]
        properties |= dict.fromkeys(names, schema)
        required += names[:1] if parameter.required else []
    return {name: {"properties": properties, "required": required}}


def command_breaks(old, new):
    for name in old:
        if name in new:
            yield from _schema_breaks(old[name], new[name], name, is_input=True)
        else:
            yield f"{name}: removed"


def api_breaks(old, new):
    old, new = _inlined(old["paths"], old), _inlined(new["paths"], new)
    for path, operations in old.items():
        for method, was in operations.items():
            where, now = f"{method.upper()} {path}", new.get(path, {}).get(method)
            if now is None:
                yield f"{where}: removed"
                continue
            if now.get("security") and not was.get("security"):
                yield f"{where}: now needs a key"
            yield from _schema_breaks(_inputs(was), _inputs(now), where, is_input=True)
            yield from _schema_breaks(_answers(was), _answers(now), where, is_input=False)


def _inlined(value, document):
    if isinstance(value, list):
        return [_inlined(item, document) for item in value]
    if not isinstance(value, dict):
        return value
    if "$ref" in value:
        return _inlined(document["components"]["schemas"][value["$ref"].split("/")[-1]], document)
    return {key: _inlined(item, document) for key, item in value.items()}


def _by_media_type(holder):
    content = holder.get("content", {})
    return {"properties": {kind: media.get("schema", {}) for kind, media in content.items()}}


def _inputs(operation):
    given = {f"{p['in']} {p['name']}": p for p in operation.get("parameters", [])}
    if body := operation.get("requestBody"):
        given["body"] = body | {"schema": _by_media_type(body)}
    return {
        "properties": {name: each["schema"] for name, each in given.items()},
        "required": [name for name, each in given.items() if each.get("required")],
    }


def _answers(operation):
    return {"properties": {s: _by_media_type(r) for s, r in operation["responses"].items()}}


def _schema_breaks(old, new, where, is_input):
    """Each old form of an input must still be taken, and each new form of an answer be known."""
    olds, news = (s.get("anyOf") or s.get("oneOf") or [s] for s in (old, new))
    for form in olds if is_input else news:
        pairs = [(form, n) for n in news] if is_input else [(o, form) for o in olds]
        alike = [pair for pair in pairs if pair[0].get("type") == pair[1].get("type")] or pairs
        yield from min((list(_form_breaks(*pair, where, is_input)) for pair in alike), key=len)
    if is_input and "default" in old and old["default"] != new.get("default"):
        yield f"{where}: default changed"


def _form_breaks(old, new, where, is_input):
    if old.get("type") != new.get("type"):
        yield f"{where}: type changed from {old.get('type')} to {new.get('type')}"
        return
    had, has = (s.get("enum") or ([s["const"]] if "const" in s else None) for s in (old, new))
    if has and (any(value not in has for value in had) if had else is_input):
        yield f"{where}: enum value removed"
    needed, needs = set(old.get("required", ())), set(new.get("required", ()))
    for name in sorted(needs - needed if is_input else needed - needs):
        yield f"{where} > {name}: {'now required' if is_input else 'no longer always there'}"
    if is_input:
        tighter = [k for k in LOWER if k in new and (k not in old or new[k] > old[k])]
        tighter += [k for k in UPPER if k in new and (k not in old or new[k] < old[k])]
        tighter += [k for k in EXACT if k in new and new[k] != old.get(k)]
        if new.get("additionalProperties") is False is not old.get("additionalProperties"):
            tighter.append("additionalProperties")
        yield from (f"{where}: {key} tightened" for key in tighter)
    elif "format" in old and old["format"] != new.get("format"):
        yield f"{where}: format changed"
    parts = _parts(new)
    for name, part in _parts(old).items():
        if name in parts:
            yield from _schema_breaks(part, parts[name], f"{where} > {name}", is_input)
        else:
            yield f"{where} > {name}: removed"


def _parts(schema):
    inner = ("items", "additionalProperties", "propertyNames")
    parts = {f"({key})": schema[key] for key in inner if isinstance(schema.get(key), dict)}
    parts |= {f"({i})": item for i, item in enumerate(schema.get("prefixItems", ()))}
    return parts | schema.get("patternProperties", {}) | schema.get("properties", {})


def snapshot(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


if __name__ == "__main__":
    for name, document in (("openapi", openapi()), ("commands", commands())):
        (FOLDER / f"{name}.json").write_text(json.dumps(document, indent=1, sort_keys=True) + "\n")
