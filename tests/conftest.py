"""Real stores, started once; and a fresh service on them for each test that asks."""

import json
import threading
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest
import redis
from fastapi.testclient import TestClient
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import text

from app.api.app import create_app
from app.service.actions import keys
from app.service.clock import ManualClock, WallClock
from app.service.config import Config
from app.service.connections import handover
from app.service.context import Service
from app.service.running.startup import prepare
from app.store import embedded
from app.store.postgres import database
from app.store.postgres.tables import metadata
from app.store.redis.live import LiveState

START_S = datetime(2026, 5, 4, 8, tzinfo=UTC).timestamp()
ADMIN_KEY = "admin-key-for-tests"


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only the tests that answer quickly")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
        items[:] = filter(is_quick, items)


def is_quick(item):
    """Tests on the real stores are left out, but for the few that are marked `smoke`."""
    if item.get_closest_marker("slow"):
        return False
    return "stores" not in item.fixturenames or bool(item.get_closest_marker("smoke"))


@pytest.fixture(scope="session")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    with embedded.postgres(folder) as postgres, embedded.valkey(folder) as valkey:
        engine = database.connect(postgres.url)
        database.migrate(engine)
        yield SimpleNamespace(postgres=postgres, valkey=valkey, engine=engine, folder=folder)
        engine.dispose()


@pytest.fixture
def config(stores):
    """Settings for a service on the shared stores, which are emptied first."""
    with stores.engine.begin() as conn:
        conn.execute(text(";".join(f"DELETE FROM {t}" for t in reversed(metadata.sorted_tables))))
    return Config(
        data_dir=stores.folder,
        database_url=stores.postgres.url,
        redis_url=stores.valkey.url,
        admin_key=ADMIN_KEY,
        metrics_key=None,
    )


@pytest.fixture
def valkey(config):
    with redis.Redis.from_url(config.redis_url) as client:
        yield client


@contextmanager
def stopped(server):
    server.stop()
    try:
        yield
    finally:
        server.start()


class Api:
    """The HTTP interface as a client sees it. Times are in minutes from the test's start."""

    def __init__(self, service, client):
        self.service = service
        self.client = client

    @staticmethod
    def at(minutes):
        stamp = datetime.fromtimestamp(START_S + 60 * minutes, UTC)
        return stamp.isoformat().replace("+00:00", "Z")

    def call(self, method, path, body=None, *, status=200, key=ADMIN_KEY, **query):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        content = None if body is None else json.dumps(body)
        answer = self.client.request(method, path, content=content, params=query, headers=headers)
        assert answer.status_code == status, answer.text
        return answer.json() if "json" in answer.headers.get("content-type", "") else answer.text

    def get(self, path, **options):
        return self.call("GET", path, **options)

    def post(self, path, body=None, **options):
        return self.call("POST", path, body, **options)

    def configure(self, **settings):
        return self.call("PATCH", "/site", settings)

    def car(self, name, leaves=240, **values):
        car = {"session_id": name, "charger_id": f"bay-{name}", "departure": self.at(leaves)}
        return car | {"energy_kwh": 12, "max_power_kw": 12} | values

    def arrive(self, name, leaves=240, **values):
        return self.post("/arrivals", self.car(name, leaves, **values), status=201)

    def intervals(self, *spans):
        rows = [{"start": self.at(a), "end": self.at(b), "price_per_mwh": p} for a, b, p in spans]
        return {"intervals": rows}

    def prices(self, *spans):
        return self.post("/prices", self.intervals(*spans))

    def advance(self, slots=1):
        return [self.post("/clock/advance")["now"] for _ in range(slots)][-1]

    def powers(self, path="/setpoints", **query):
        return {p["session_id"]: p["power_kw"] for p in self.get(path, **query)["setpoints"]}

    def poll(self, name, **options):
        """As the charger of the car `name`: its setpoint, or None."""
        points = self.get("/setpoints", charger_id=f"bay-{name}", **options)["setpoints"]
        return points[0] if points else None

    def points(self):
        """Every setpoint, without counting as any charger's poll."""
        return {p["session_id"]: p for p in self.get("/setpoints")["setpoints"]}

    def read(self, **reading):
        return self.post("/readings", reading)

    def session(self, name):
        return self.get(f"/sessions/{name}")

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics"))
        found = [
            s for family in families for s in family.samples if s.name == f"driftcharge_{name}"
        ]
        return [s.value for s in found if labels.items() <= s.labels.items()]

    def compare(self, **query):
        runs = self.get("/comparison", **query)["policies"]
        return {"live" if run["live"] else run["policy"]: run for run in runs}

    def sql(self, query):
        with self.service.db.begin() as conn:
            return [tuple(row) for row in conn.execute(text(query))]


@pytest.fixture
def open_api(stores, config, monkeypatch):
    """Start one more process's worth of service on the same stores. No ticker runs."""
    monkeypatch.setattr(handover, "GAP_S", 0)
    with ExitStack() as stack:

        def start(clock):
            live = LiveState(config.redis_url, database.installation_token(stores.engine))
            stack.callback(live.close)
            service = Service(stores.engine, live, clock)
            prepare(service)
            keys.bootstrap(service, config, make_first=False)
            return Api(service, stack.enter_context(TestClient(create_app(service))))

        yield start


@pytest.fixture
def api(open_api):
    """On the manual clock."""
    return open_api(ManualClock(START_S))


@pytest.fixture
def wall(open_api):
    """On a wall clock that shows `wall.minutes`."""
    api = None
    api = open_api(WallClock(lambda: START_S + 60 * getattr(api, "minutes", 0)))
    return api


@pytest.fixture
def far():
    """A server on loopback that stands in for any publisher, meter or webhook.

    `far.reply` is a body, or (status, headers, body), or a function of the request.
    """
    far = SimpleNamespace(asked=[], reply=b"")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url, size = urlsplit(self.path), int(self.headers.get("Content-Length", 0))
            request = SimpleNamespace(path=url.path, query=dict(parse_qsl(url.query)))
            request.headers, request.body = self.headers, self.rfile.read(size)
            request.query_text = url.query
            far.asked.append(request)
            reply = far.reply(request) if callable(far.reply) else far.reply
            status, headers, body = reply if isinstance(reply, tuple) else (200, {}, reply)
            data = json.dumps(body) if isinstance(body, dict | list) else body
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(data.encode() if isinstance(data, str) else data)

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        far.port, far.url = server.server_port, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield far
        server.shutdown()
