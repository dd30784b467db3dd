import pytest

from tests.interface.contract import api_breaks, command_breaks, commands, openapi, snapshot

GONE = object()
ARRIVAL, SESSION = "components|schemas|NewArrival|", "components|schemas|SessionAnswer|"
SERVE = "driftcharge serve|"


def test_nothing_public_has_broken():
    assert list(api_breaks(snapshot("openapi"), openapi())) == []
    assert list(command_breaks(snapshot("commands"), commands())) == []


def breaks_after(name, path, value):
    """Put `value` at `path` in a copy of the snapshot. A last step of `+` appends."""
    place = changed = snapshot(name)
    *steps, last = (int(step) if step.isdigit() else step for step in path.split("|"))
    for step in steps:
        place = place[step]
    if last == "+":
        place.append(value)
    elif value is GONE:
        del place[last]
    else:
        place[last] = value
    return list((api_breaks if name == "openapi" else command_breaks)(snapshot(name), changed))


def parameter(**more):
    return {"name": "x", "in": "query", "schema": {"type": "string"}} | more


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("paths|/queues", GONE, "GET /queues: removed"),
        ("paths|/site|put", GONE, "PUT /site: removed"),
        ("paths|/queues|get|parameters|0", GONE, "query site: removed"),
        ("paths|/queues|get|parameters|+", parameter(required=True), "query x: now required"),
        ("paths|/queues|get|parameters|0|schema|default", "x", "default changed"),
        ("paths|/healthz|get|security", [{"key": []}], "now needs a key"),
        ("paths|/prices|post|requestBody|content|multipart/form-data", GONE, "form-data: removed"),
        (ARRIVAL + "properties|charge_now", GONE, "charge_now: removed"),
        (ARRIVAL + "required|+", "session_id", "session_id: now required"),
        (ARRIVAL + "properties|charger_id|type", "integer", "type changed"),
        (ARRIVAL + "properties|charger_id|maxLength", 10, "maxLength tightened"),
        (ARRIVAL + "properties|max_power_kw|anyOf|0|minimum", 1, "minimum tightened"),
        (ARRIVAL + "properties|energy_kwh|anyOf|0|maximum", 9, "maximum tightened"),
        (ARRIVAL + "properties|energy_kwh|anyOf|1", GONE, "type changed from null"),
        ("components|schemas|NewKey|properties|role|enum|0", GONE, "enum value removed"),
        (SESSION + "properties|pauses", GONE, "pauses: removed"),
        (SESSION + "properties|pauses|type", "number", "type changed"),
        (SESSION + "properties|pauses|anyOf", [{"type": "integer"}, {"type": "null"}], "to null"),
        (SESSION + "required|0", GONE, "no longer always there"),
        (SERVE[:-1], GONE, "driftcharge serve: removed"),
        (SERVE + "properties|--host", GONE, "--host: removed"),
        (SERVE + "properties|--port|type", "text", "type changed"),
        (SERVE + "properties|--port|maximum", 80, "maximum tightened"),
        (SERVE + "properties|--role|enum|0", GONE, "enum value removed"),
        (SERVE + "required|+", "--host", "--host: now required"),
    ],
)
def test_each_kind_of_break_is_caught(path, value, words):
    found = breaks_after("commands" if path.startswith("driftcharge") else "openapi", path, value)
    assert any(words in line for line in found), found


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("paths|/new", {"get": {"responses": {}}}),
        ("paths|/queues|get|parameters|+", parameter()),
        (ARRIVAL + "properties|colour", {"type": "string"}),
        (ARRIVAL + "properties|charger_id|maxLength", 200),
        (ARRIVAL + "required|0", GONE),
        (SESSION + "properties|colour", {"type": "string"}),
        ("components|schemas|NewKey|properties|role|enum|+", "auditor"),
        ("driftcharge new", {"properties": {}, "required": []}),
        (SERVE + "properties|--new", {"type": "text"}),
    ],
)
def test_an_addition_is_no_break(path, value):
    name = "commands" if path.startswith("driftcharge") else "openapi"
    assert breaks_after(name, path, value) == []
