"""Every route of the application, with every kind of caller."""

import json

import pytest
from fastapi.routing import iter_route_contexts

from app.service.connections import failures
from app.store.postgres.tables import metadata
from tests.conftest import Api

ADMINS = {"admin"}
OPERATORS = ADMINS | {"operator"}
VIEWERS = OPERATORS | {"viewer"}
CHARGER = {"charger"}
ROLES = sorted(VIEWERS | CHARGER | {"metrics"})
OPEN = None
STAY = {"departure": Api.at(600), "energy_kwh": 5, "max_power_kw": 11}
PAST = {"charger_id": "c", "arrival": Api.at(-60), "departure": Api.at(-5), "energy_kwh": 5}
PLANE = {"peak_kw": 10, "tilt_deg": 30, "compass_deg": 180}
SOLAR_FEED = {"kind": "open-meteo", "latitude": 52, "longitude": 13, "planes": [PLANE]}
METER = {"kind": "sdm630", "host": "127.0.0.1"}
BATTERY = {"id": "b", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
DRIVER = {"kind": "victron", "host": "127.0.0.1"}
HOUR = {"start": Api.at(0), "end": Api.at(60)}
PRICES = {"intervals": [HOUR | {"price_per_mwh": 7}]}

# Who may call it, and a body that would change something. Writes come in an order that works.
ROUTES = {
    "GET /": (OPEN, None),
    "GET /console/{name}": (OPEN, None),
    "GET /docs": (OPEN, None),
    "GET /drive": (OPEN, None),
    "GET /openapi.json": (OPEN, None),
    "GET /healthz": (OPEN, None),
    "GET /readyz": (OPEN, None),
    "GET /metrics": (VIEWERS | {"metrics"}, None),
    "GET /setpoints": (VIEWERS | CHARGER, None),
    "GET /setpoints/history": (VIEWERS, None),
    "GET /baselines/{policy}/setpoints": (VIEWERS, None),
    "GET /queues": (VIEWERS, None),
    "GET /comparison": (VIEWERS, None),
    "GET /statement": (VIEWERS, None),
    "GET /statement-page": (VIEWERS, None),
    "GET /status": (VIEWERS, None),
    "GET /site": (VIEWERS, None),
    "GET /sites": (VIEWERS, None),
    "GET /sessions": (VIEWERS, None),
    "GET /sessions/{session_id}": (VIEWERS | CHARGER, None),
    "GET /keys": (ADMINS, None),
    "GET /changes": (OPERATORS, None),
    "GET /outside-connections": (VIEWERS, None),
    "POST /outside-connections": (ADMINS, None),
    "GET /console/timeline": (VIEWERS, None),
    "GET /console/history": (VIEWERS, None),
    "GET /console/sign-in": (VIEWERS, None),
    "GET /drivers": (VIEWERS, None),
    "GET /drivers/{driver_id}": (VIEWERS, None),
    "GET /driver-links": (OPERATORS, None),
    "GET /driver-sheet": (OPERATORS, None),
    "GET /stations": (VIEWERS, None),
    "GET /stations/{station_id}": (VIEWERS, None),
    "GET /stations/{station_id}/frames": (OPERATORS, None),
    "GET /feeds": (VIEWERS, None),
    "GET /openadr": (VIEWERS, None),
    "GET /solar-feed": (VIEWERS, None),
    "GET /mqtt": (VIEWERS, None),
    "GET /battery-drivers": (VIEWERS, None),
    "GET /meters": (VIEWERS, None),
    "GET /grid-limits": (VIEWERS, None),
    "GET /grid-limits/log": (VIEWERS, None),
    "GET /dimming": (VIEWERS, None),
    "GET /prices": (VIEWERS, None),
    "GET /alarms": (VIEWERS, None),
    "GET /webhook": (VIEWERS, None),
    "GET /alarms/history": (VIEWERS, None),
    "GET /alarm-channels": (VIEWERS, None),
    "GET /stations/{station_id}/commands": (VIEWERS, None),
    "GET /station-labels": (VIEWERS, None),
    "GET /transactions": (VIEWERS, None),
    "GET /refused-cards": (VIEWERS, None),
    "GET /driver-list": (VIEWERS, None),
    "GET /depot": (VIEWERS, None),
    "GET /bills": (VIEWERS, None),
    "GET /bill-page": (VIEWERS, None),
    "POST /stations/{station_id}/commands": (OPERATORS, {"command": "restart"}),
    "POST /station-batches": (OPERATORS, {"stations": [{"id": "many"}]}),
    "POST /transactions/{number}/review": (OPERATORS, {"energy_kwh": 1}),
    "POST /driver-list": (OPERATORS, "driver_id\nd"),
    "POST /personal-links/{driver_id}": (OPERATORS, None),
    "POST /timetable": (
        OPERATORS,
        "booking_id,driver_id,arrival,departure,energy_kwh\nb,d,1:00,2:00,3",
    ),
    "DELETE /bookings/{booking_id}": (OPERATORS, None),
    "POST /closed-months": (OPERATORS, {"month": "2026-04"}),
    "POST /bill-mails": (OPERATORS, {"month": "2026-04"}),
    "POST /tariff-corrections": (OPERATORS, {"start": "2026-05-01"}),
    "PUT /alarm-email": (ADMINS, {"to": ["a@example.com"]}),
    "PUT /heartbeat": (ADMINS, {"url": "http://127.0.0.1:9/"}),
    "POST /alarm-channels/{channel}/test": (ADMINS, None),
    "DELETE /alarm-channels/{channel}": (ADMINS, None),
    "POST /webhook/test": (ADMINS, None),
    "PUT /webhook": (ADMINS, {"url": "http://127.0.0.1:9/"}),
    "DELETE /webhook": (ADMINS, None),
    "POST /backtests": (OPERATORS, [PAST]),
    "POST /backtests/batteries": (OPERATORS, [PAST]),
    "DELETE /prices": (OPERATORS, None),
    "DELETE /forecasts/prices": (OPERATORS, None),
    "POST /feeds": (OPERATORS, {"kind": "energy-charts", "zone": "NL"}),
    "PUT /solar-feed": (OPERATORS, SOLAR_FEED),
    "PUT /openadr": (ADMINS, {"url": "http://127.0.0.1:9/"}),
    "DELETE /openadr": (ADMINS, None),
    "DELETE /solar-feed": (OPERATORS, None),
    "PUT /mqtt": (ADMINS, {"host": "127.0.0.1", "port": 9}),
    "DELETE /mqtt": (ADMINS, None),
    "PATCH /feeds/{feed_id}": (OPERATORS, {"zone": "FR"}),
    "DELETE /feeds/{feed_id}": (OPERATORS, None),
    "PATCH /meters/{meter_id}": (ADMINS, {"invert": True}),
    "DELETE /meters/{meter_id}": (ADMINS, None),
    "DELETE /readings": (OPERATORS, None),
    "PUT /battery-drivers/{battery_id}": (ADMINS, DRIVER),
    "PATCH /battery-drivers/{battery_id}": (OPERATORS, {"invert_power": True}),
    "POST /sign-checks/{battery_id}": (OPERATORS, None),
    "DELETE /battery-drivers/{battery_id}": (ADMINS, None),
    "POST /meters": (ADMINS, METER),
    "POST /stations": (OPERATORS, {"id": "new"}),
    "PATCH /stations/{station_id}": (OPERATORS, {"unit": "W"}),
    "POST /stations/{station_id}/password": (OPERATORS, None),
    "DELETE /stations/{station_id}": (OPERATORS, None),
    "PUT /drivers/{driver_id}": (OPERATORS, {"priority": 3}),
    "DELETE /drivers/{driver_id}": (OPERATORS, None),
    "POST /driver-links": (OPERATORS, {"replace": True}),
    "DELETE /driver-links/{charger_id}": (OPERATORS, None),
    "POST /history": (OPERATORS, {"sessions": [PAST]}),
    "PATCH /sessions/{session_id}": (OPERATORS, {"energy_kwh": 9}),
    "POST /readings": (OPERATORS | CHARGER, {"session_id": "a", "power_kw": 1}),
    "POST /departures": (OPERATORS | CHARGER, {"session_id": "a"}),
    "POST /arrivals": (OPERATORS | CHARGER, STAY | {"charger_id": "bay-a"}),
    "POST /prices": (OPERATORS, PRICES),
    "POST /forecasts/prices": (OPERATORS, PRICES),
    "POST /forecasts/arrivals": (OPERATORS, {"arrivals": [STAY | {"arrival": Api.at(300)}]}),
    "POST /forecasts/building": (OPERATORS, {"intervals": [HOUR | {"load_kw": 2}]}),
    "POST /curtailments": (OPERATORS, {"end": Api.at(600), "limit_kw": 3}),
    "DELETE /curtailments": (OPERATORS, None),
    "PUT /grid-limits/{limit_id}": (OPERATORS, {"scope": "site", "limit_kw": 30}),
    "DELETE /grid-limits/{limit_id}": (OPERATORS, None),
    "PUT /dimming": (OPERATORS, {"kind": "pushed"}),
    "POST /dimming/value": (OPERATORS, {"value": True}),
    "DELETE /dimming": (OPERATORS, None),
    "PATCH /site": (OPERATORS, {"limit_kw": 4}),
    "PUT /site": (OPERATORS, {"limit_kw": 5, "batteries": [BATTERY]}),
    "POST /sites": (ADMINS, {"id": "new"}),
    "DELETE /sites/{site_id}": (ADMINS, None),
    "POST /keys": (ADMINS, {"role": "viewer", "sites": ["default"]}),
    "DELETE /keys/{key_id}": (ADMINS, None),
    "POST /clock/advance": (OPERATORS, None),
    "POST /console/sign-in": (VIEWERS, None),
    "DELETE /console/sign-in": (VIEWERS, None),
}
GUARDED = [route for route, (roles, _) in ROUTES.items() if roles is not OPEN]
OF_NO_SITE = [r for r in GUARDED if r.endswith(("/metrics", "/sign-in")) or r == "GET /sites"]
OF_NO_SITE += ["GET /keys", "GET /outside-connections"]
"""These answer a key of any site, about what is its own."""
BY_LINK = {"GET /drive/car", "PATCH /drive/car", "PATCH /drive/settings"}
"""No key opens these; see routes/drivers/test_drivers.py."""
WITH_A_SPAN = ("GET /prices", "DELETE /prices", "DELETE /forecasts/prices")
NEVER_BY_COOKIE = ("GET /setpoints", "POST /console/sign-in")


NAMES = {"name": "main.js", "policy": "greedy", "session_id": "a", "driver_id": "d"}
NAMES |= {"charger_id": "bay-a", "station_id": "s", "site_id": "spare"}
NAMES |= {"limit_id": "g"}
NAMES |= {"number": 1, "booking_id": "b", "battery_id": "b", "channel": "heartbeat"}
LACKING = {
    "POST /stations/{station_id}/commands": "offline",
    "POST /transactions/{number}/review": "no transaction",
    "POST /sign-checks/{battery_id}": "grid meter",
    "PUT /alarm-email": "SMTP",
    "DELETE /readings": "circuit: ",
}
"""These let the caller in, and then lack something that this site does not have."""


class Walk:
    def __init__(self, api, hook_url):
        self.api = api
        api.post("/sites", {"id": "other"}, status=201)
        api.post("/sites", {"id": "spare"}, status=201)
        api.call("PUT", "/webhook", {"url": hook_url})
        api.prices((-60, 0, 50))
        api.configure(driver_prices=[{"id": "default", "per_kwh": 1}])
        api.configure(batteries=[BATTERY])
        api.call("PUT", "/battery-drivers/b", DRIVER)
        api.arrive("a", driver_id="d")
        api.post("/driver-links", {})
        api.call("PUT", "/grid-limits/g", {"scope": "site", "limit_kw": 60})
        api.call("PUT", "/dimming", {"kind": "pushed", "limit_kw": 60})
        api.post("/stations", {"id": "s"}, status=201)
        api.post("/curtailments", {"end": api.at(60), "limit_kw": 50}, status=201)
        feed = api.post("/feeds", {"kind": "energy-charts", "zone": "BE"}, status=201)
        self.ids = {"feed_id": feed["id"], "meter_id": api.post("/meters", METER, status=201)["id"]}
        self.spare = self.make("viewer", sites=["default"])["id"]

    def make(self, role, **scope):
        own = {"charger_id": "bay-a"} if role == "charger" else {}
        return self.api.post("/keys", {"role": role} | own | scope, status=201)

    def key(self, role, **scope):
        return {"Authorization": f"Bearer {self.make(role, **scope)['key']}"}

    def cookie(self, key):
        answer = self.api.client.post("/console/sign-in", headers=key)
        self.api.client.cookies.clear()
        cookie = answer.headers["set-cookie"].partition(";")[0]
        return {"Cookie": cookie, "X-Console-Token": answer.json()["token"]}

    def ask(self, route, headers, content=None, **query):
        method, path = route.split()
        path = path.format(key_id=self.spare, **self.ids, **NAMES)
        body = ROUTES[route][1]
        answer = self.api.client.request(
            method,
            path,
            content=content or (body if isinstance(body, str) else body and json.dumps(body)),
            params=query | (HOUR if route in WITH_A_SPAN else {}),
            headers=headers | {"Content-Type": "application/json"},
        )
        self.api.client.cookies.clear()
        return answer


@pytest.fixture
def walk(api, far, monkeypatch):
    monkeypatch.setattr(failures, "MAX_FAILURES", 10**6)
    return Walk(api, far.url)


def stored(api, valkey):
    """All of Postgres, and what Redis holds of setpoints and polls."""
    tables = [sorted(map(str, api.sql(f"SELECT * FROM {t}"))) for t in metadata.sorted_tables]
    names = valkey.keys("*:site:*") + valkey.keys("*:polls:*")
    return tables, {name: valkey.hgetall(name) for name in names}


def test_every_route_has_an_expectation(api):
    served = {
        f"{method.replace('HEAD', 'GET')} {route.path_format}"
        for route in iter_route_contexts(api.client.app.routes)
        for method in route.methods or ()
    }
    assert served == set(ROUTES) | BY_LINK


def test_what_only_an_admin_may_add_only_an_admin_may_remove():
    for route, (roles, _) in ROUTES.items():
        if route.startswith("DELETE "):
            path = route.split()[1]
            adding = (f"PUT {path}", f"POST {path.partition('/{')[0]}")
            assert all(roles <= ROUTES[other][0] for other in adding if other in ROUTES), route


def test_each_refusal_is_the_right_one_and_changes_nothing(api, walk, valkey):
    revoked = walk.make("admin")
    dead = {"Authorization": f"Bearer {revoked['key']}"}
    unknown_keys = [{}, {"Authorization": "Bearer wrong"}, dead, walk.cookie(dead)]
    api.call("DELETE", f"/keys/{revoked['id']}", status=204)
    cases = [(route, who, 401) for route in GUARDED for who in unknown_keys]
    for role in ROLES:
        key, foreign = walk.key(role), walk.key(role, sites=["other"])
        cases += [(route, key, 403) for route in GUARDED if role not in ROUTES[route][0]]
        for route in set(GUARDED) - set(OF_NO_SITE):
            is_hidden = role == "admin" and route == "DELETE /keys/{key_id}"
            cases.append((route, foreign, 404 if is_hidden else 403))
        if role in VIEWERS:
            cookie = walk.cookie(key)
            cases += [(route, cookie, 401) for route in NEVER_BY_COOKIE]
            cases += [(route, cookie, 403) for route in GUARDED if role not in ROUTES[route][0]]
            alone = {"Cookie": cookie["Cookie"]}
            cases += [(route, alone, 403) for route in GUARDED if not route.startswith("GET")]
    neighbour = walk.key("charger", charger_id="bay-b")
    for route in (route for route in GUARDED if "charger" in ROUTES[route][0]):
        cases.append((route, neighbour, 403 if route.endswith(("arrivals", "setpoints")) else 404))

    before = stored(api, valkey)
    for route, who, status in cases:
        query = {"charger_id": "bay-a"} if route == "GET /setpoints" else {}
        assert walk.ask(route, who, **query).status_code == status, (route, who)
    assert stored(api, valkey) == before


@pytest.mark.parametrize("caller", [*ROLES, "cookie", "nobody"])
def test_each_caller_may_do_what_its_role_allows(walk, caller):
    role = "admin" if caller == "cookie" else caller
    who = {} if role == "nobody" else walk.key(role)
    who = walk.cookie(who) if caller == "cookie" else who
    for route, (roles, _) in ROUTES.items():
        if roles is OPEN or (role in roles and not ("Cookie" in who and route in NEVER_BY_COOKIE)):
            answer = walk.ask(route, who)
            assert answer.is_success or LACKING.get(route, "\0") in answer.text, (
                route,
                answer.text,
            )


def test_an_unauthenticated_body_is_never_read(walk):
    def body():
        pytest.fail("the body was read")
        yield b""

    for route in GUARDED:
        assert walk.ask(route, {}, body()).status_code == 401


def test_a_key_learns_nothing_of_other_sites(api, walk):
    """Its answers are the same, byte for byte, once there is another site with things in it."""
    api.arrive("b")
    callers = [walk.key(role, sites=["default"]) for role in ("admin", "charger")]
    secret_keys = {"role": "viewer", "sites": ["default", "secret"]}

    def seen():
        asked = [(r, {}) for r in GUARDED if r.startswith("GET")]
        asked += [(r, {"site": "secret"}) for r in GUARDED if "/keys/" not in r and r not in own]
        answers = [walk.ask(route, who, **query) for who in callers for route, query in asked]
        answers.append(api.client.post("/keys", json=secret_keys, headers=callers[0]))
        return [(str(answer.url), answer.status_code, answer.text) for answer in answers]

    own = ("POST /keys", "POST /console/sign-in", "DELETE /console/sign-in")
    api.advance()
    seen()  # a charger's first poll shows in its session
    before = seen()
    api.post("/sites", {"id": "secret", "limit_kw": 9}, status=201)
    api.post("/arrivals", api.car("a"), site="secret", status=201)
    api.post("/prices", PRICES, site="secret")
    api.post("/keys", secret_keys, status=201)
    assert seen() == before


def test_a_cursor_does_not_count_other_sites_sessions(api, walk):
    for name in "ab":
        api.post("/arrivals", api.car(name), site="other", status=201)
    api.arrive("b")
    ours, theirs = (api.get("/sessions", limit=1, site=s)["next"] for s in ("default", "other"))
    assert ours == theirs
    assert [s["session_id"] for s in api.get("/sessions", cursor=ours)["sessions"]] == ["b"]
    assert api.get("/sessions", cursor="00ff", status=422)["errors"][0]["field"] == "cursor"


def test_a_write_with_a_parameter_that_it_does_not_know_changes_nothing(api, walk, valkey):
    key = walk.key("admin")
    before = stored(api, valkey)
    for route in (route for route in GUARDED if not route.startswith("GET")):
        for query in ({"site_id": "other"}, {"site": ["default", "other"]}):
            answer = walk.ask(route, key, **query)
            assert (answer.status_code, answer.json()["errors"][0]["field"]) == (422, *query), route
    assert walk.ask("DELETE /curtailments", key, b'{"circuit": "main"}').status_code == 422
    assert walk.ask("POST /keys", key, b'{"role": "viewer"}', site="other").status_code == 422
    assert stored(api, valkey) == before


def test_head_answers_as_get_does_and_counts_as_no_poll(api, walk, valkey):
    key = walk.key("admin")
    for route in (route for route in ROUTES if route.startswith("GET")):
        got = walk.ask(route, key)
        head = api.client.head(got.url, headers=key)
        assert (head.status_code, head.headers["content-type"]) == (
            200,
            got.headers["content-type"],
        )
    before = stored(api, valkey)
    assert api.client.head("/setpoints?charger_id=bay-a", headers=key).is_success
    assert stored(api, valkey) == before


def test_a_405_names_every_method_of_its_path(api):
    assert api.client.delete("/site").headers["allow"] == "GET, HEAD, PATCH, PUT"
    assert api.client.put("/curtailments").headers["allow"] == "DELETE, POST"
