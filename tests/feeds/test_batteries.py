"""Battery drivers, against simulated batteries on loopback."""

import json
import time
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import httpx
import pytest
from pytest import approx

from app.api.server import running
from app.feeds import modbus
from app.feeds.batteries import connection
from app.feeds.batteries.connection import Connection
from app.feeds.web import FetchError
from app.model.energy.batteries import BatteryDriver
from app.service.actions.energy import sign_check
from app.service.clock import WallClock
from app.service.running import jobs
from app.service.running.energy import batteries
from tests.conftest import START_S, Api, stopped
from tests.feeds.battery import Controls704, Mapped, Storage124, Victron

STORE = {"id": "store", "capacity_kwh": 100, "max_charge_kw": 20, "max_discharge_kw": 20}
PATH, CHECK = "/battery-drivers/store", "/sign-checks/store"
OWN_KW = approx(-0.7, abs=0.02)


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(s=0)
    monkeypatch.setattr(connection, "time", SimpleNamespace(monotonic=lambda: now.s))
    monkeypatch.setattr(modbus, "READ_BACK_RETRY_S", 0)
    return now


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "stored", "lapsed_kw"),
    [
        (Storage124, ["124.ChaGriSet", "124.InOutWRte_RvrtTms"], OWN_KW),
        (partial(Storage124, power_model=802), [], OWN_KW),
        (partial(Storage124, power_model=103), [], OWN_KW),
        (Controls704, ["704.WSetMod", "704.WSetRvrtTms", "704.WSetEnaRvrt"], OWN_KW),
        (Victron, ["mode"], 0),
        (Mapped, ["mode"], OWN_KW),
    ],
)
def test_a_setpoint_is_followed_refreshed_and_released_and_expires(clock, make, stored, lapsed_kw):
    battery = make(lambda: clock.s)
    with battery.served() as address:
        link = Connection(BatteryDriver(**address), None)
        link.release()
        assert link.read() == (50, OWN_KW, None, True) and not battery.writes
        for power_kw in (0, 6, -18):
            link.command(power_kw, from_grid=True)
            assert battery.kw == link.read().power_kw == power_kw
        for clock.s in range(10, 201, 10):
            assert battery.kw == -18
            link.command(-18, from_grid=True)
        assert link.read().soc_percent == approx(49)
        assert battery.writes.count(battery.restarts_timer) == 13
        assert [battery.writes.count(name) for name in stored] == [1] * len(stored)

        clock.s += 60
        assert battery.kw == lapsed_kw
        link.command(-18, from_grid=True)
        assert battery.kw == -18
        link.release()
        assert battery.kw == OWN_KW

        battery.forgets = True
        with pytest.raises(FetchError, match=r"was set to .* and holds"):
            link.command(3, from_grid=True)
        battery.refuses = True
        with pytest.raises(FetchError, match=r"refuses to set .*illegal data value"):
            link.command(3, from_grid=True)
    with pytest.raises(FetchError, match="no answer"):
        link.read()


@pytest.mark.parametrize(
    ("make", "values", "said"),
    [
        (Storage124, {"124.ChaSt": 7}, "ChaSt is TESTING: it calibrates"),
        (Controls704, {"701.Alrm": 1 << 16, "701.MnAlrmInfo": b"Fan\n 2"}, "alarm 0x10000: Fan 2"),
        (Controls704, {"713.Sta": 2}, "the storage's status is ERROR"),
        (Victron, {"error": 17}, "VE.Bus error 17"),
        (Mapped, {"fault": 41}, "code 41"),
    ],
)
def test_a_fault_is_shown_in_the_devices_terms(make, values, said):
    battery = make(lambda: 0)
    for name, value in values.items():
        battery[name] = value
    with battery.served() as address:
        assert Connection(BatteryDriver(**address), None).read().fault == said


def test_what_a_sunspec_device_lacks_is_never_a_zero():
    battery = Storage124(lambda: 0)
    with battery.served() as address:
        link = Connection(BatteryDriver(**address), None)
        battery["124.InOutWRte_RvrtTms"] = 0xFFFF
        link.command(5, from_grid=False)
        assert not link.read().has_timeout and not battery["124.ChaGriSet"]
        battery["124.StorCtl_Mod"] = 0  # as after a reconnect
        link.command(5, from_grid=False)
        assert battery["124.StorCtl_Mod"] == 3
        for name, value, act, cause in (
            ("124.WChaMax", 0, partial(link.command, 5, from_grid=True), "WChaMax is 0"),
            ("124.ChaState_SF", 0, link.read, "5000%: check the scale"),
            ("124.ChaState_SF", -0x8000, link.read, "no number for its state of charge"),
            ("StCha 3.IDStr", b"MPPT 3", link.read, "cannot be told from the panels"),
            ("124.ID", 125, link.read, "no SunSpec model 124; it has 1, 125, 160"),
        ):
            battery[name] = value
            with pytest.raises(FetchError, match=cause):
                act()


def over_http(far):
    return {
        "kind": "http",
        "url": f"{far.url}/now?key=key-in-the-address",
        "paths": {"soc": "b.soc", "power": "b.kw", "setpoint": "set", "watts_per_unit": 1000},
        "command": {"path": "/set?for={seconds}", "body": '{"kw": {power}}'},
        "release": {"path": "/auto"},
    }


def test_any_battery_over_http(far):
    page = {"b": {"soc": 40, "kw": 2}, "set": -4.5}
    far.reply = page
    link = Connection(BatteryDriver(**over_http(far), invert_power=True), "the-token")
    assert link.read() == (40, -2, None, True)
    link.command(-4.5, from_grid=True)
    sent = far.asked[1]
    assert (sent.path, sent.query, json.loads(sent.body)) == ("/set", {"for": "60"}, {"kw": -4.5})
    assert sent.headers["Authorization"] == "Bearer the-token"
    with pytest.raises(FetchError, match="not read back"):
        link.command(3, from_grid=True)
    link.release()
    assert far.asked[-1].path == "/auto"
    far.reply = 403, {}, "the-token and key-in-the-address are locked"
    with pytest.raises(FetchError, match="403 Forbidden: … and … are locked"):
        link.read()


def test_who_may_connect_a_battery_and_what_is_shown_back(api, far):
    api.configure(batteries=[STORE, STORE | {"id": "other"}])
    body, operator = (
        over_http(far) | {"secret": "the-token"},
        {"role": "admin", "sites": ["default"]},
    )
    key = api.post("/keys", operator, status=201)["key"]
    api.call("PUT", PATH, body, key=key, status=403)
    api.call("PUT", "/battery-drivers/none", body, status=404)
    for change, cause in (
        ({"command": None}, "only watched"),
        ({"release": None}, "release: is needed"),
        ({"command": {"path": "//elsewhere/{power}"}}, "same server"),
        ({"command": {"path": "/set", "body": "{power"}}, "must be JSON"),
        ({"command": {"path": "/set"}}, "needs {power}"),
    ):
        assert cause in str(api.call("PUT", PATH, body | change, status=422))
    shown = str([api.call("PUT", PATH, body), api.get("/battery-drivers")])
    assert not any(secret in shown for secret in ("the-token", "key-in-the", "/set"))
    api.call("PUT", "/battery-drivers/other", body, status=409)
    changed = api.call("PATCH", PATH, {"invert_setpoint": True}, key=key)
    assert changed["has_secret"] and changed["invert_setpoint"] and not changed["invert_power"]
    assert "disconnect it first" in str(api.call("PATCH", "/site", {"batteries": []}, status=422))
    api.call("DELETE", PATH, status=204)
    api.configure(batteries=[])


class Site:
    """A building of 8 kW with a grid meter, and a battery whose driver runs when a test says so."""

    def __init__(self, api, stack):
        self.api, self.building_kw, api.minutes = api, 8, 0
        self.battery, self.lease = Controls704(lambda: 60 * api.minutes), None
        api.configure(policy="greedy", limit_kw=50, batteries=[STORE])
        api.call("PUT", PATH, stack.enter_context(self.battery.served()) | {"every_s": 15})
        self.restart()

    def restart(self):
        """As after a crash: nothing is released."""
        self.api.sql("UPDATE jobs SET held_until_s = 0, due_s = 0 RETURNING id")
        self.lease = jobs.claim(self.api.service, batteries.KINDS)
        self.driver = batteries.Driver(self.api.service, self.lease)

    def drive(self):
        with self.lease.attempt():
            self.driver.read_and_steer()
        for thread in self.api.service.replans.values():
            thread.join()

    def run(self, seconds, every_s=5):
        for _ in range(seconds // every_s):
            self.api.minutes += every_s / 60
            for _ in range(3):  # so that the battery has shown each step before the meter does
                self.drive()
            self.api.read(load_kw=self.building_kw + self.battery.kw, includes_chargers=True)
        self.lease.save()
        return self.battery.kw

    def check(self):
        self.api.post(CHECK, status=202)
        self.restart()
        self.run(70, every_s=10)
        return self.api.get("/battery-drivers")["drivers"][0]["sign_check"]

    def alarms(self):
        kinds = (alarm["kind"] for alarm in self.api.get("/alarms")["alarms"])
        return [kind for kind in kinds if kind.startswith("battery")]


@pytest.fixture
def site(wall):
    with ExitStack() as stack:
        yield Site(wall, stack)


def test_a_battery_is_released_whenever_it_is_not_ours_to_control(site):
    api, battery = site.api, site.battery
    assert site.run(15) == -8 and not site.alarms()
    shown = [api.metric(f"battery_{name}") for name in ("power_kw", "setpoint_kw", "stale")]
    assert shown == [[-8], [-8], [0]] and api.metric("battery_stored_kwh") == [approx(50, abs=0.1)]
    battery.writes.clear()
    site.restart()
    assert site.run(5) == -8 and battery.writes == ["704.WSetEna", "704.WSet", "704.WSetEna"]

    api.configure(batteries=[STORE | {"controlled": False}])
    assert site.run(5) == OWN_KW
    battery.writes.clear()
    site.restart()
    site.run(200, every_s=20)
    assert not battery.writes and api.get("/status")["batteries"][0]["power_kw"] == -0.7
    assert "only watched" in str(api.post(CHECK, status=409))
    api.configure(batteries=[STORE])
    assert site.run(15) == -8

    battery.setpoint_sign = 0
    assert site.run(240, every_s=20) == OWN_KW and site.alarms() == ["battery_not_following"]
    battery.setpoint_sign = 1
    assert site.run(1600, every_s=40) == OWN_KW
    assert site.run(280, every_s=40) == -8 and not site.alarms()

    battery["713.Sta"] = 2
    site.run(5)
    assert site.alarms() == ["battery_faulted"]
    battery["713.Sta"], battery["713.Pct_SF"] = 0, 0
    assert site.run(80, every_s=40) == 0 and site.alarms() == ["battery_driver_failing"]
    api.call("DELETE", PATH, status=204)
    assert site.alarms() == ["battery_silent"]
    assert api.metric("battery_stale") == [1] and not api.metric("battery_power_kw")


def test_it_is_driven_without_postgres_until_its_setpoint_expires(site, stores):
    assert site.run(15) == -8
    with stopped(stores.postgres):
        site.api.minutes += 0.1
        site.drive()
        site.api.read(load_kw=4, includes_chargers=True)
        site.driver.steer()
        assert site.battery.kw == -12
        site.api.minutes, site.battery["704.WSetRvrtTms"] = 20, 0
        assert site.battery.kw == -12
        site.drive()
        assert site.battery.kw == OWN_KW


def test_the_sign_check_finds_each_wrong_sign(site):
    api, battery = site.api, site.battery
    site.drive()
    assert "grid meter" in str(api.post(CHECK, status=409))
    site.run(10)
    said = "told to discharge 4.0 kW, it read -4.0 kW, and the meter moved -4.0 kW"
    assert site.check()["text"] == f"The signs are correct: {said}."

    battery.setpoint_sign = -1
    found = site.check()
    assert found["text"].startswith("Invert its setpoint: ") and battery.kw == OWN_KW
    battery.setpoint_sign = 0
    assert site.check()["verdict"] == "unclear" and battery.kw == OWN_KW
    battery.setpoint_sign = battery.reading_sign = -1
    found = site.check()
    assert found["text"].startswith("Invert its reading and its setpoint: ")
    site.run(200, every_s=40)
    assert site.alarms() == ["battery_driver_failing"]
    api.call("PATCH", PATH, {name: found[name] for name in ("invert_power", "invert_setpoint")})
    assert site.check()["verdict"] == "correct" and site.run(15) == -8

    api.post(CHECK, status=202)
    site.run(40)
    site.restart()
    assert site.run(5) == -8
    assert "interrupted" in api.get("/battery-drivers")["drivers"][0]["sign_check"]["text"]
    api.configure(limit_kw=10)
    assert "no headroom" in str(api.post(CHECK, status=409))


@pytest.mark.parametrize(
    ("during", "after", "cause"),
    [
        ((4, 0, -4), (11, 0, 0), "load changed"),
        ((4, 7, -4), (8, 0, 0), "load changed"),
        ((8, 0, -4), (8, 0, 0), "remote control"),
        ((4, 0, -0.4), (8, 0, 0), "word order"),
    ],
)
def test_a_doubtful_step_gives_no_verdict(during, after, cause):
    samples = [sign_check.Sample(0, *each) for each in ((8, 0, 0), during, after)]
    found = sign_check.judge(BatteryDriver(kind="victron", host="gx"), -4, samples, 0)
    assert found.verdict == "unclear" and cause in found.text


def until(is_so):
    end_s = time.monotonic() + 30
    while not is_so():
        assert time.monotonic() < end_s
        time.sleep(0.05)


def test_a_running_service_covers_the_load_and_lets_go_at_the_end(config):
    battery, now = Storage124(lambda: 0), SimpleNamespace(s=START_S)
    with battery.served() as address:
        with (
            running(config, WallClock(lambda: now.s)) as up,
            httpx.Client(base_url=up.url, trust_env=False) as client,
        ):
            api = Api(up.service, client)
            api.configure(policy="greedy", batteries=[STORE])
            api.call("PUT", PATH, address | {"every_s": 15})
            until(lambda: api.get("/status")["batteries"][0]["state"] == "controlled")
            api.read(load_kw=9)
            until(lambda: battery.power_w == -9000)
            api.call("DELETE", PATH, status=204)
            until(lambda: battery.power_w == -700)
            api.call("PUT", PATH, address)
            until(lambda: battery.power_w == -9000)
        assert battery.kw == OWN_KW
