"""Schemathesis against a real server. `FUZZ_SCALE=20 FUZZ_SEED=7` makes a longer, other run."""

import json
import os
import random
from collections import Counter

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from app.api.server import running
from app.feeds import messages
from app.service.clock import ManualClock
from app.service.connections import handover
from app.service.running.jobs import Jobs
from tests.conftest import ADMIN_KEY, START_S, Api

SCALE, SEED = int(os.environ.get("FUZZ_SCALE", 1)), int(os.environ.get("FUZZ_SEED", 0))
KEY = {"Authorization": f"Bearer {ADMIN_KEY}"}
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
AMOUNTS = [0, 5e-324, 1e-9, 1e-6, 0.001, 1.4, 11, 50, 1e4, 1e7]
POSITIVES = AMOUNTS[3:]
PRICES = [-1e7, -50, -1e-300, 0, 1e-9, 80, 1e7]
POLICIES = ["lyapunov", "lyapunov-paper", "greedy", "mpc", "mpc-paper"]
LONG_AGO, FAR_OFF = "1971-01-01T00:00:00+23:59", "2199-12-31T23:59:59.999999-23:59"
ODD_TEXT = ["\x00", "\ud800", "0001-01-01T00:00:00+23:59"]


class Target:
    def __init__(self, url, session):
        self.url, self.session = url, session
        self.schema = schemathesis.openapi.from_dict(session.get(f"{url}/openapi.json").json())
        self.answered = Counter()

    def send(self, case):
        answer = case.call(base_url=self.url, session=self.session, headers=KEY, timeout=60)
        case.validate_response(answer, checks=CHECKS)
        self.answered[case.operation.label] += answer.status_code < 300
        return answer

    def call(self, method, path, body=None, names=None, **query):
        given = {} if body is None else {"body": body, "media_type": "application/json"}
        return self.send(
            self.schema[path][method].Case(query=query, path_parameters=names, **given)
        )

    def advance(self):
        assert self.call("POST", "/clock/advance").status_code == 200
        status = self.call("GET", "/status").json()
        assert not {"tick_failed", "shadow_failed"} & {*status["degraded"]}, status


@pytest.fixture
def target(config, monkeypatch):
    monkeypatch.setattr(handover, "GAP_S", 0)
    monkeypatch.setattr(Jobs, "_round", lambda _: 60)  # they would call the generated addresses
    for sender in ("call", "send_mail"):
        monkeypatch.setattr(messages, sender, lambda *_: "")
    with running(config, ManualClock(START_S)) as server, requests.Session() as session:
        session.trust_env = False
        yield Target(server.url, session)


def test_generated_requests_get_no_5xx_and_no_answer_outside_the_schema(target):
    operations = [found.ok() for found in target.schema.get_all_operations()]
    for operation in operations:

        @seed(SEED)
        @settings(
            max_examples=2 * SCALE,
            deadline=None,
            database=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(st.one_of(operation.as_strategy(generation_mode=mode) for mode in GenerationMode))
        def ask(case):
            target.send(case)
            if case.query and case.query.pop("site", None) is not None:
                target.send(case)  # A made-up site gets no further than its 404.

        ask()
        if operation.method.upper() == "GET" and "{" not in operation.path:
            target.call("GET", operation.path)
    target.advance()
    assert len(target.answered) == len(operations)
    plain = {op.label for op in operations if op.method.upper() == "GET" and "{" not in op.path}
    succeeded = {label for label, successes in target.answered.items() if successes}
    assert plain - {"GET /drive/car", "GET /prices"} <= succeeded  # they take a link; a short span
    assert len(succeeded - plain) >= 5


def extreme_settings(pick):
    circuit = {"id": "c", "limit_kw": pick(AMOUNTS), "limit_a": pick(AMOUNTS)}
    least_a, most_a = sorted([pick(AMOUNTS), pick(POSITIVES)])
    charger = {"id": "bay-0", "circuit": "c", "phases": pick([["L1"], ["L1", "L2", "L3"]])}
    charger |= {"min_current_a": least_a, "max_current_a": most_a, "step_a": pick(AMOUNTS)}
    tariff = {"fee_per_mwh": pick(PRICES), "export_price_per_mwh": pick(PRICES)}
    period = {"price_per_mwh": pick(PRICES), "start": "07:00", "end": "23:59:59.999999"}
    tariff |= {"periods": [period], "adds_to_spot": pick([True, False])}
    return {
        "timezone": pick(["UTC", "Pacific/Kiritimati", "Australia/Lord_Howe"]),
        "policy": pick(POLICIES),
        "shadows": ["greedy", pick(POLICIES)],
        "limit_kw": pick([None, *AMOUNTS]),
        "circuits": [circuit | {"voltage_v": pick([50, 1500])}],
        "chargers": [charger | {"voltage_v": pick([50, 1500])}],
        "curtailments": pick(
            [[], [{"start": LONG_AGO, "end": FAR_OFF, "limit_kw": pick(AMOUNTS)}]]
        ),
        "tariff": tariff | {"tax_percent": pick([0, 1000])},
        "demand_charge_per_kw": pick(AMOUNTS),
        "billing_day": pick([None, 1, 31]),
        "caution": pick([0, 1, 100]),
        "min_on_minutes": pick([0, 240]),
        "min_off_minutes": pick([0, 240]),
        "max_pauses": pick([None, 0, 1000]),
        "overstay_hours": pick([0, 168]),
        "efficiency": pick([0.1, 1]),
        "window_slots": pick([None, 1, 72]),
        "group_minutes": pick([None, 5, 1440]),
        "penalty_v": pick(POSITIVES),
        "alpha": pick(POSITIVES),
        "stale_share": pick([0, 1]),
        "meter_timeout_s": pick([1, 86_400]),
        "solve_time_limit_s": pick([0, 2, 2, 2]),
    }


def extreme_requests(pick, number):
    """A valid request for each write that reaches a decision, in the slot of this number."""

    def at(*minutes):
        return Api.at(5 * number + pick(minutes))

    name, stays = f"🚗 \"'/%41{number}", (0.001, 4, 5, 60, 1440, 14 * 1440)
    least_kw, most_kw = sorted([pick([0, *AMOUNTS]), pick(POSITIVES)])
    car = {"session_id": name, "charger_id": f"bay-{number % 4}", "departure": at(*stays)}
    car |= {"energy_kwh": pick(AMOUNTS), "max_power_kw": most_kw, "min_power_kw": least_kw}
    booked = {"arrival": at(1), "departure": at(1.001, 60, 14 * 1440)}
    booked |= {"energy_kwh": pick(AMOUNTS), "max_power_kw": pick(POSITIVES)}
    spans = (at(-500_000, -5), at(5)), (at(5), at(6, 60, 500_000))
    spans = pick(
        [spans, spans, [(LONG_AGO, "1971-02-01T00:00:00Z")], [("2199-12-01T00:00Z", FAR_OFF)]]
    )
    prices = [{"start": a, "end": b, "price_per_mwh": pick(PRICES)} for a, b in spans]
    of_car = {"session_id": name, "energy_kwh": pick(AMOUNTS), "power_kw": pick(AMOUNTS)}
    building = {"load_kw": pick(PRICES), "solar_kw": pick(AMOUNTS), "includes_chargers": True}
    building |= pick([{}, {"circuit": "c", "load_a": [pick(PRICES) for _ in range(3)]}])
    readings = [r | {"time": pick([LONG_AGO, at(-5, 0, 1)])} for r in (of_car, building)]
    change = {
        "departure": at(*stays),
        "energy_kwh": pick(AMOUNTS),
        "charge_now": pick([True, False]),
    }
    yield "PUT", "/site", extreme_settings(pick)
    yield "POST", pick(["/prices", "/forecasts/prices"]), {"intervals": prices}
    yield "POST", "/forecasts/arrivals", {"arrivals": [booked]}
    yield "POST", "/arrivals", car | {"never_pause": pick([True, False])}
    yield "PATCH", "/sessions/{session_id}", change, {"session_id": requests.utils.quote(name, "")}
    yield "POST", "/curtailments", {"end": pick([at(*stays), FAR_OFF]), "limit_kw": pick(AMOUNTS)}
    limit = {"scope": pick(["site", "controllable"]), "limit_kw": pick(AMOUNTS)}
    limit |= pick([{}, {"start": LONG_AGO, "end": FAR_OFF}])
    yield "PUT", "/grid-limits/{limit_id}", limit, {"limit_id": "g"}
    if pick([True, False]):
        yield "POST", "/departures", {"session_id": name}
    yield "POST", "/readings", {"readings": readings}


def test_extreme_valid_values_get_through_to_the_decision(target):
    pick = random.Random(SEED).choice
    for number in range(3 * SCALE):
        for request in extreme_requests(pick, number):
            answer = target.call(*request)
            assert answer.status_code < 300, (request, answer.text)
        target.call("GET", "/setpoints", charger_id=f"bay-{pick(range(4))}")
        target.advance()
        for path in ("/comparison", "/setpoints/history"):
            assert (
                target.call(
                    "GET", path, **pick([{}, {"start": LONG_AGO, "end": FAR_OFF}])
                ).status_code
                == 200
            )
        for path in ("/sessions", "/queues", "/sites", "/metrics", "/grid-limits/log"):
            assert target.call("GET", path).status_code == 200
        timeline = target.session.get(f"{target.url}/console/timeline", headers=KEY)
        assert timeline.status_code == 200


def spoilt(value):
    """Copies with each part, and each field's name, replaced in turn."""
    yield from ODD_TEXT if isinstance(value, str) else [10**400]
    if isinstance(value, dict):
        yield from (value | {name: 1} for name in ("\x00", "\ud800"))
        for name, inner in value.items():
            yield from (value | {name: other} for other in spoilt(inner))
    elif isinstance(value, list) and value:
        yield from ([other, *value[1:]] for other in spoilt(value[0]))


def test_text_and_numbers_that_no_store_can_hold_are_refused(api):
    """JSON can spell these, and Schemathesis does not."""
    site = extreme_settings(lambda values: values[-1]) | {"group_alpha": {"8h": 1}}
    key = {"role": "charger", "name": "k", "sites": ["default"], "charger_id": "a"}
    for method, path, body, *_ in [
        ("PATCH", "/site", site),
        ("POST", "/sites", {"id": "new"}),
        ("POST", "/keys", key),
        *list(extreme_requests(random.Random(SEED).choice, 0))[1:],
    ]:
        for bad in spoilt(body):
            answer = api.client.request(method, path, content=json.dumps(bad), headers=KEY)
            assert answer.status_code < 500, (path, bad)
            assert answer.status_code >= 400 or not {"\\u0000", "\\ud800"} & {
                *json.dumps(bad).split('"')
            }, (path, bad)
        if "{" not in path and path != "/departures":  # so that those were refused for their fault
            unspoilt = api.client.request(method, path, content=json.dumps(body), headers=KEY)
            assert unspoilt.status_code in (200, 201, 409), (path, unspoilt.text)
