"""The limits of docs/limits.md. Those on size meet a real `serve` under a memory cap."""

import io
import json
import os
import resource
import socket
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from app.api import bodies, uploads
from app.api.server import running
from app.service.actions.charging import bookings, sessions
from app.service.actions.energy import readings
from app.service.clock import ManualClock
from tests.conftest import ADMIN_KEY, START_S, Api

KEY = {"Authorization": f"Bearer {ADMIN_KEY}"}
SPARE_BYTES = 500 * 2**20
"""What the service may take beyond its memory at rest."""


@pytest.fixture
def capped(config):
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs Linux")
    settings = {
        "DRIFTCHARGE_DATABASE_URL": config.database_url,
        "DRIFTCHARGE_REDIS_URL": config.redis_url,
        "DRIFTCHARGE_ADMIN_KEY": ADMIN_KEY,
    }
    flags = ["--port", "0", "--clock", "manual", "--start", Api.at(0)]
    command = [sys.executable, "-m", "app", "serve", *flags]
    with subprocess.Popen(command, env=os.environ | settings, stdout=subprocess.PIPE) as process:
        try:
            url = process.stdout.readline().split()[-1].decode()
            pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[5])
            cap = pages * resource.getpagesize() + SPARE_BYTES
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (cap, cap))
            with httpx.Client(base_url=url, headers=KEY, timeout=60, trust_env=False) as client:
                yield client
        finally:
            process.terminate()


def many(item, count):
    return b"[" + b",".join([json.dumps(item).encode()] * count) + b"]"


def listed(name, item, count):
    return b'{"%s":%s}' % (name.encode(), many(item, count))


def chunked(megabytes):
    return (b" " * 10**6 for _ in range(megabytes))


def zipped(count, megabytes):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for number in range(count):
            with archive.open(f"{number}.csv", "w") as member:
                for chunk in chunked(megabytes):
                    member.write(chunk)
    return packed.getvalue()


def too_much():
    stay = {"arrival": Api.at(5), "departure": Api.at(9), "energy_kwh": 1, "max_power_kw": 1}
    car = {"charger_id": "a", "energy_kwh": 1, "max_power_kw": 1}
    price = {"start": Api.at(0), "end": Api.at(5), "price_per_mwh": 1}
    charger = {"id": "a", "phases": ["L1"], "voltage_v": 230, "max_current_a": 16}
    wide = dict.fromkeys(range(2001), 0)
    yield "POST /arrivals", b" " * (16 * 2**20 + 1), 413, "16 MiB"
    yield "POST /arrivals", chunked(17), 413, "16 MiB"
    yield "POST /prices", chunked(51), 413, "50,000,000 bytes"
    yield "POST /prices", zipped(1, 101), 422, "100,000,000 bytes when unpacked"
    yield "POST /prices", zipped(1001, 0), 422, "1,000 files"
    yield "POST /prices", b"1,1\n" * 1_300_000, 422, "lines"
    yield "POST /prices", b"<a>" * 10**5, 422, "32 levels"
    yield "POST /prices", listed("intervals", {}, 10**7), 422, "600,000 values"
    yield "POST /prices", listed("intervals", price, 120_001), 422, "120,000 items"
    yield "POST /prices", listed("intervals", {}, 120_000), 422, "intervals.0.start: is required"
    yield "POST /readings", many({}, 5 * 10**6), 422, "600,000 values"
    yield "POST /readings", many([[[]]], 70_000), 422, "200,000 objects and lists"
    yield "POST /readings", listed("readings", {"load_kw": 1}, 20_001), 422, "20,000 items"
    yield "POST /readings", listed("readings", dict.fromkeys(range(1999)), 299), 422, "readings.0"
    yield "POST /forecasts/arrivals", listed("arrivals", stay, 20_001), 422, "20,000 items"
    yield "POST /arrivals", json.dumps(car | {"departure": Api.at(20_161)}), 422, "14 days"
    yield "POST /arrivals", b"9" * 10**6, 422, "too many digits"
    yield "PATCH /site", b"[" * 10**5, 422, "32 levels"
    yield "PATCH /site", b'{"a":' * 33 + b"1" + b"}" * 33, 422, "32 levels"
    yield "PATCH /site", json.dumps(wide), 422, "2,000 fields"
    yield "PATCH /site", listed("chargers", charger, 20_001), 422, "20,000 items"
    yield "PUT /site", listed("circuits", {"id": "a"}, 201), 422, "200 items"
    chain = [{"id": str(i), "parent": str(i - 1) if i else None} for i in range(11)]
    yield "PUT /site", json.dumps({"circuits": chain}), 422, "10 deep"


def endless(url, start):
    """The answer to a request that goes on for as long as it is read, up to 700 MB."""
    with socket.create_connection((url.host, url.port), timeout=10) as connection:
        with suppress(ConnectionError):
            connection.sendall(start)
            for _ in range(700):
                connection.sendall(b"a" * 10**6)
        return connection.recv(1000)


def test_past_each_limit_a_capped_service_refuses_clearly_and_carries_on(capped):
    client = capped
    before = client.get("/status").json()
    for route, content, status, words in too_much():
        answer = client.request(*route.split(), content=content)
        assert answer.status_code == status, (route, words, answer.text)
        assert words in answer.json()["detail"]
        assert len(answer.content) < 10_000
    assert b"64 KiB" in endless(client.base_url, b"GET /healthz HTTP/1.1\r\nCookie: ")
    assert b"64 KiB" in endless(client.base_url, b"GET /")

    # All at the same time, these would not fit.
    with ThreadPoolExecutor(12) as pool:
        crowd = pool.map(lambda _: client.post("/prices", content=chunked(51)), range(12))
        assert {answer.status_code for answer in crowd} == {413}
    assert client.get("/status").json()["last_decision"] == before["last_decision"]
    assert client.post("/readings", content=listed("readings", {"load_kw": 1}, 2000)).is_success


def test_a_sender_that_stalls_gives_up_its_turn(impatient):
    url, client = impatient
    head = f"POST /prices HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {ADMIN_KEY}\r\n"
    large = b'{"intervals": []}'.ljust(bodies.LARGE_BYTES + 1)
    connections = [socket.create_connection((url.host, url.port), 10) for _ in range(2)]
    for connection in connections:
        connection.sendall(head.encode() + b"Content-Length: 999999\r\n\r\n" + large)
    waited = next(
        a for a in (client.post("/prices", content=large) for _ in range(50)) if a.is_error
    )
    assert (waited.status_code, waited.headers["retry-after"]) == (503, "5")
    assert client.post("/prices", content=large.strip()).is_success
    for connection in connections:
        with connection:
            assert connection.recv(12) == b"HTTP/1.1 408"
    assert client.post("/prices", content=large).is_success


@pytest.fixture
def impatient(config, monkeypatch):
    monkeypatch.setattr(bodies, "READ_S", 2)
    monkeypatch.setattr(bodies, "TURN_WAIT_S", 0.5)
    with (
        running(config, ManualClock(START_S), role="api") as server,
        httpx.Client(base_url=server.url, headers=KEY, trust_env=False) as client,
    ):
        yield client.base_url, client


def test_a_file_that_does_not_fit_in_memory_is_refused(api, monkeypatch):
    monkeypatch.setattr(uploads, "read_prices", lambda *_, **__: bytearray(2**60))
    assert "memory" in api.post("/prices", [], status=413)["detail"]


def test_a_full_site_takes_a_car_only_in_place_of_another(api, monkeypatch):
    monkeypatch.setattr(sessions, "MAX_CARS", 2)
    for name in "aba":
        api.arrive(name)
    assert "2 cars, which is the limit" in api.post("/arrivals", api.car("c"), status=409)["detail"]
    api.arrive("d", charger_id="bay-a")
    api.post("/departures", {"session_id": "b"})
    api.arrive("c")
    assert set(api.powers()) == {"c", "d"}


def test_a_site_holds_only_so_many_bookings(api, monkeypatch):
    def book(status=200, **energies):
        stay = {"arrival": api.at(60), "departure": api.at(120), "max_power_kw": 11}
        cars = [stay | {"booking_id": name, "energy_kwh": kwh} for name, kwh in energies.items()]
        api.post("/forecasts/arrivals", {"arrivals": cars}, status=status)
        return dict(api.sql("SELECT id, energy_kwh FROM bookings"))

    monkeypatch.setattr(bookings, "MAX_BOOKINGS", 2)
    assert book(a=1, b=1) == book(409, a=5, c=1) == {"a": 1, "b": 1}
    assert book(a=0, b=2, c=1) == {"b": 2, "c": 1}


def test_a_post_corrects_only_so_many_closed_sessions(api, monkeypatch):
    monkeypatch.setattr(readings, "MAX_LATE", 2)
    api.arrive("a")
    api.advance()
    api.post("/departures", {"session_id": "a"})
    late = [{"session_id": "a", "energy_kwh": 0.25}] * 3
    assert "closed sessions" in api.post("/readings", {"readings": late}, status=422)["detail"]
    api.post("/readings", {"readings": late[:2]})
    assert api.session("a")["delivered_kwh"] == 0.25
