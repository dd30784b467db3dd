"""Meters, against pymodbus's own server and made-up pages."""

import asyncio
import json
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from typer.testing import CliRunner

from app.api.server import running
from app.cli.main import cli
from app.feeds import meters as reader
from app.feeds.web import FetchError
from app.model.energy.meters import Meter
from app.service.clock import WallClock
from app.service.running import jobs
from app.service.running.energy import meters
from tests.conftest import ADMIN_KEY, START_S, Api
from tests.control.rig import charger, fuse

HOST, ALL = "127.0.0.1", ["L1", "L2", "L3"]
WANTED = 4.6, [20, 5, -5]
"""L3 exports."""


def read(meter, password):
    load = reader.read(meter, password)
    return load.load_kw, load.load_a


def words(form, *values):
    data = struct.pack(f">{len(values)}{form}", *values)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def low_first(*values):
    return [word for value in values for word in reversed(words("i", value))]


def sunspec(model, body):
    return {40_000: [0x5375, 0x6E53, 1, 3, 0, 0, 0, model, len(body), *body, 0xFFFF, 0]}


SDM630 = {6: words("f", 20, 5, 5, 4600, 1150, -1150), 52: words("f", 4600)}
EM24 = {12: low_first(20_000, 5000, 5000, 46_000, 11_500, -11_500), 40: low_first(46_000)}
SCALED = sunspec(203, words("h", 300, 200, 50, 50, -1, *[0] * 11, 460, 460, 115, -115, 1))
FLOATS = sunspec(213, words("f", 30, 20, 5, 5, *[0] * 9, 4600, 4600, 1150, -1150))


def modbus_server(blocks):
    data = [
        SimData(at, values=values, datatype=DataType.REGISTERS) for at, values in blocks.items()
    ]
    return serving([SimDevice(1, simdata=data)])


@contextmanager
def serving(devices):
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]

    async def start():
        server = ModbusTcpServer(devices, address=(HOST, port))
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    server = asyncio.run_coroutine_threadsafe(start(), loop).result(5)
    try:
        yield port
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(5)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def shelly(watts=4600):
    amps = {"a_current": 20, "b_current": 5, "c_current": 5}
    power = {"a_act_power": 4600, "b_act_power": 1150, "c_act_power": -1150}
    return amps | power | {"total_act_power": watts}


@pytest.mark.parametrize(
    ("kind", "blocks"),
    [("sdm630", SDM630), ("em24", EM24), ("sunspec", SCALED), ("sunspec", FLOATS)],
)
def test_each_modbus_preset(kind, blocks):
    with modbus_server(blocks) as port:
        assert read(Meter(kind=kind, host=HOST, port=port), None) == WANTED
        assert read(Meter(kind=kind, host=HOST, port=port, invert=True), None) == (
            -4.6,
            [-20, -5, 5],
        )


@pytest.mark.parametrize(
    ("kind", "blocks", "cause"),
    [
        ("sdm630", {200: [0]}, "refuses"),
        ("sdm630", SDM630 | {52: words("f", float("nan"))}, "no number"),
        ("em24", EM24 | {40: low_first(0x7FFFFFFF)}, "overflowed"),
        ("sunspec", SDM630, "does not speak"),
        ("sunspec", sunspec(203, [0x8000] * 21), "no number"),
    ],
)
def test_a_failed_modbus_read_is_an_error(kind, blocks, cause):
    with modbus_server(blocks) as port, pytest.raises(FetchError, match=cause):
        read(Meter(kind=kind, host=HOST, port=port), None)
    with pytest.raises(FetchError, match="no answer"):
        read(Meter(kind=kind, host=HOST, port=port), None)


def test_shelly_with_a_password(far):
    challenge = 401, {"WWW-Authenticate": 'Digest qop="auth", realm="r", nonce="1"'}, ""
    far.reply = lambda request: shelly() if "Authorization" in request.headers else challenge
    assert read(Meter(kind="shelly-pro-3em", host=HOST, port=far.port), "word") == WANTED
    assert far.asked[0].path == "/rpc/EM.GetStatus"


def test_p1_amps_get_a_margin_and_may_be_missing(far):
    meter = Meter(kind="homewizard-p1", host=HOST, port=far.port)
    far.reply = {"active_power_w": 4600}
    assert read(meter, None) == (4.6, None)
    for phase, amps in enumerate((20, 5, -5), 1):
        far.reply |= {
            f"active_current_l{phase}_a": abs(amps),
            f"active_power_l{phase}_w": amps * 230,
        }
    assert read(meter, None) == (4.6, [21, 6, -4])


def test_any_json_by_its_paths(far):
    far.reply = {"meters": [{"kw": "4.6"}]}
    paths = {"power": "meters.0.kw", "watts_per_unit": 1000}
    assert read(Meter(kind="http", url=far.url, paths=paths), None) == (4.6, None)


def test_a_meter_is_read_by_one_process_and_shows_each_failure(wall, far, monkeypatch):
    wall.configure(limit_kw=20, circuits=[fuse(63)])
    meter = {"kind": "shelly-pro-3em", "host": HOST, "port": far.port, "circuit": "main"}
    assert "word" not in str(wall.post("/meters", meter | {"password": "word"}, status=201))
    wall.post("/meters", meter, status=409)
    watch = Watch(wall.service)
    assert not jobs.claim(wall.service, meters.KINDS)

    def shown(reply, minutes):
        far.reply, wall.minutes = reply, minutes
        watch.read_once()
        [state] = wall.get("/meters")["meters"]
        return state["load_kw"], state["last_reading"], state["last_error"]

    assert shown(shelly(4950), 1) == (4.95, wall.at(1), None)
    for bad, cause in ((shelly(None), "no number"), ("<html>", "JSON"), ((500, {}, ""), "500")):
        *last_good, error = shown(bad, 2)
        assert last_good == [4.95, wall.at(1)] and cause in error
    monkeypatch.setattr(reader, "as_reading", lambda *_: {}["a fault of ours"])
    assert "KeyError" in shown(shelly(), 2)[2]


@pytest.mark.parametrize("circuit", ["main", None])
@pytest.mark.parametrize(
    ("kind", "reply", "phases"),
    [
        ("shelly-pro-3em", shelly(), ALL),
        ("homewizard-p1", {f"active_power_l{n}_w": 4600 * (n == 1) for n in (1, 2, 3)}, ALL),
        ("homewizard-p1", {"active_power_l1_w": 4600}, ["L1"]),
    ],
)
def test_a_load_on_one_phase_counts_there(wall, far, kind, reply, phases, circuit):
    wall.configure(circuits=[fuse(32, phases=phases)], chargers=[charger("bay-a", phases)])
    _, watch = added(wall, far, kind=kind, circuit=circuit)
    far.reply = reply | {"active_power_w": 4600}
    watch.read_once()
    wall.service.replans["default"].join()
    wall.arrive("a", charge_now=True, max_power_kw=22)
    assert wall.points()["a"]["current_a"] == 12
    assert wall.get("/alarms")["alarms"] == []


def test_a_limit_in_amps_that_gets_no_phases_says_so(wall, far):
    wall.configure(circuits=[fuse(32)])
    _, watch = added(wall, far, kind="homewizard-p1")
    far.reply = {"active_power_w": 4600}
    watch.read_once()
    wall.service.replans["default"].join()
    assert "meter_without_phases" in wall.get("/status")["degraded"]
    assert "no values by phase" in wall.get("/meters")["meters"][0]["last_error"]
    assert [alarm["kind"] for alarm in wall.get("/alarms")["alarms"]] == ["meter_fault"]


def test_a_change_that_takes_a_meters_circuit_away_is_refused(wall, far):
    wall.configure(circuits=[fuse(63), fuse(32, "hall")])
    name, _ = added(wall, far, circuit="main")
    wall.read(circuit="hall", load_kw=3)
    for kept, cause in (("hall", name), ("main", "DELETE /readings")):
        renamed = {"circuits": [fuse(63, kept), fuse(63, "new")]}
        assert cause in wall.call("PATCH", "/site", renamed, status=422)["detail"]
    wall.call("DELETE", "/readings", status=409, circuit="main")
    wall.call("DELETE", "/readings", status=204, circuit="hall")
    wall.call("PATCH", "/site", renamed)


class Watch:
    """Takes the lease of the meter that was added last, and reads it when a test says so."""

    def __init__(self, service):
        self.service, self.lease = service, jobs.claim(service, meters.KINDS)

    def read_once(self):
        meter = Meter.model_validate_json(self.lease.job.settings)
        with self.lease.attempt():
            meters.read_once(self.service, self.lease, meter)
        self.lease.save()


def added(api, far, **settings):
    meter = {"kind": "shelly-pro-3em", "host": HOST, "port": far.port} | settings
    name = api.post("/meters", meter, status=201)["id"]
    return name, Watch(api.service)


def test_a_meter_that_has_never_answered_does_not_leave_the_cars_the_whole_fuse(wall, far):
    wall.configure(limit_kw=12)
    wall.arrive("a", charge_now=True)
    _, watch = added(wall, far)
    status = wall.get("/status")
    assert (status["power_kw"], status["meters"][0]["has_answered"]) == (6, False)
    assert "stale_meter" in status["degraded"]
    assert wall.metric("meter_reading_timestamp_seconds") == []
    far.reply, wall.minutes = shelly(8000), 1  # of which the car's are 6 kW
    watch.read_once()
    wall.service.replans["default"].join()
    assert wall.powers() == {"a": 10}


def test_a_new_meter_does_not_hide_the_load_that_one_below_it_shows(wall, far):
    wall.configure(limit_kw=12, circuits=[{"id": "hall"}])
    wall.read(circuit="hall", load_kw=9)
    wall.arrive("a", charge_now=True)
    added(wall, far)
    assert wall.powers() == {"a": pytest.approx(3)}


@pytest.mark.parametrize(("silent", "other", "power_kw"), [(None, "hall", 3), ("hall", None, 1.5)])
def test_a_meter_that_has_never_answered_hides_no_other(wall, far, silent, other, power_kw):
    """The hall has 3 kW left. With its own meter stale, the cars get half of that."""
    wall.configure(limit_kw=30, circuits=[{"id": "hall", "limit_kw": 12}])
    added(wall, far, circuit=silent)
    wall.read(circuit=other, load_kw=9)
    loads = wall.get("/status")["loads"]
    assert [load["building"] for load in loads] == [9, 9]
    assert wall.arrive("a", charge_now=True)["power_kw"] == pytest.approx(power_kw)


@pytest.mark.parametrize(
    ("has_answered", "forget_load", "power_kw"), [(0, False, 12), (1, False, 4), (1, True, 12)]
)
def test_a_removed_meters_load_still_counts_unless_it_is_deleted(
    api, far, has_answered, forget_load, power_kw
):
    api.configure(limit_kw=12)
    name, watch = added(api, far, includes_chargers=False)
    far.reply = shelly(4000)
    if has_answered:
        watch.read_once()
        api.service.replans["default"].join()
    api.call("DELETE", f"/meters/{name}", status=204, forget_load=forget_load)
    watch.read_once()  # one that was under way
    api.advance(2)
    assert api.arrive("a", charge_now=True)["power_kw"] == pytest.approx(power_kw, abs=0.01)


def test_an_overload_that_a_cut_did_not_end_is_an_alarm(wall, far):
    wall.configure(limit_kw=20)
    wall.arrive("drawing nothing", charge_now=True)
    _, watch = added(wall, far)
    far.reply = shelly(25_000)
    for wall.minutes in (0, 0.2, 0.4, 0.6):
        watch.read_once()
    assert "overload" in [alarm["kind"] for alarm in wall.get("/alarms")["alarms"]]


def test_an_address_in_the_wrong_form_is_told_the_right_one(api):
    meter = {"kind": "shelly-pro-3em", "host": "http://meter.example"}
    assert "with no http://" in api.post("/meters", meter, status=422)["detail"]


def test_the_installer_sees_one_reading():
    with modbus_server(EM24) as port:
        shown = CliRunner().invoke(cli, ["meter", "read", "em24", HOST, "--port", str(port)])
    assert json.loads(shown.stdout) == {"load_kw": 4.6, "load_a": [20, 5, -5]}


@pytest.mark.parametrize("reader", ["service", "command"])
def test_the_load_reaches_a_running_site(config, reader):
    with ExitStack() as stack:
        port = stack.enter_context(modbus_server(SDM630))
        up = stack.enter_context(running(config, WallClock(lambda: START_S)))
        api = Api(up.service, stack.enter_context(httpx.Client(base_url=up.url, trust_env=False)))
        api.configure(limit_kw=20)
        if reader == "service":
            api.post("/meters", {"kind": "sdm630", "host": HOST, "port": port}, status=201)
        else:
            line = f"meter run sdm630 {HOST} --port {port} --url {up.url} --key {ADMIN_KEY}"
            main = [sys.executable, "-c", "from app.cli.main import main; main()"]
            stack.callback(stack.enter_context(subprocess.Popen(main + line.split())).terminate)
        end_s = time.monotonic() + 30
        while api.metric("load_kw", source="building") != [4.6]:
            assert time.monotonic() < end_s
            time.sleep(0.1)


def test_a_digest_nonce_is_used_until_the_device_refuses_it(far):
    challenge = 'Digest qop="auth", realm="shelly", nonce="bm9uY2U=", algorithm=SHA-256'

    def device(request):
        is_signed = "Authorization" in request.headers
        return shelly(4600) if is_signed else (401, {"WWW-Authenticate": challenge}, "")

    meter, far.reply = Meter(kind="shelly-pro-3em", host=HOST, port=far.port), device
    assert [read(meter, "pw")[0] for _ in range(3)] == [4.6] * 3
    far.reply = 429, {}, "Too many failed authentication attempts"
    with pytest.raises(FetchError, match="failed authentication attempts"):
        read(meter, "pw")
    far.reply = device
    read(meter, "pw")
    signed = [r.headers.get("Authorization", "").partition("nc=")[2][:8] for r in far.asked]
    assert [int(count or 0) for count in signed] == [0, 1, 2, 3, 4, 0, 1]


@pytest.mark.parametrize(("l2_v", "l2_a"), [(0, 14), (230, 1)])
def test_a_p1_meter_with_no_neutral_does_not_show_l2_as_free(far, l2_v, l2_a):
    far.reply = {"active_power_w": 2700}
    for n, volts, amps in ((1, 229, 1), (2, l2_v, 0), (3, 228, 12)):
        far.reply |= {f"active_voltage_l{n}_v": volts, f"active_current_l{n}_a": amps}
    assert read(Meter(kind="homewizard-p1", host=HOST, port=far.port), None)[1] == [2, l2_a, 13]


def test_a_meter_is_edited_and_its_password_stays_with_its_address(wall, far):
    wall.configure(limit_kw=12, circuits=[{"id": "hall"}])
    path = f"/meters/{added(wall, far, password='pw')[0]}"
    assert wall.call("PATCH", path, {"invert": True, "circuit": "hall"})["settings"]["invert"]
    assert [meter["circuit"] for meter in wall.get("/status")["meters"]] == ["hall"]
    for field, bad in (("circuit", "none"), ("host", None), ("password", []), ("colour", 1)):
        assert field in wall.call("PATCH", path, {field: bad}, status=422)["detail"]
    assert wall.sql("SELECT secret FROM jobs") == [("pw",)]
    wall.call("PATCH", path, {"port": 9})
    assert wall.sql("SELECT secret FROM jobs") == [(None,)]


def test_a_sunspec_meter_that_is_missing_or_reversed_names_the_usual_cause():
    with modbus_server(sunspec(103, [0] * 50)) as port, pytest.raises(FetchError, match="id 200"):
        read(Meter(kind="sunspec", host=HOST, port=port), None)
    with modbus_server(sunspec(213, words("f", *[0] * 13, -4600, 0, 0, 0))) as port:
        words_given = ["meter", "read", "sunspec", HOST, "--port", str(port)]
        assert "SolarEdge" in CliRunner().invoke(cli, words_given).stderr
        assert not CliRunner().invoke(cli, [*words_given, "--invert"]).stderr
