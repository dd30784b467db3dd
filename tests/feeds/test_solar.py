"""Solar feeds and meters, against made-up replies in the publishers' documented form."""

from collections import defaultdict

import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from app.service.reports.energy.timeline import FUTURE_SLOTS
from app.service.running import jobs, ticker
from app.service.running.energy import solar
from tests.conftest import START_S
from tests.feeds.test_meters import HOST, added, modbus_server, shelly, sunspec, words

EAST = {"peak_kw": 10, "tilt_deg": 30, "compass_deg": 90}
FEED = {"kind": "open-meteo", "latitude": 37.7749, "longitude": -122.4194, "planes": [EAST]}
OTHER, KEY = FEED | {"kind": "forecast-solar"}, "abcdefgh12345678"


def irradiance(*w_per_m2):
    times_s = [START_S + 900 * step for step in range(len(w_per_m2))]
    return {"minutely_15": {"time": times_s, "global_tilted_irradiance_instant": w_per_m2}}


def estimate(watts):
    return {"result": {"watts": watts}, "message": {"code": 0, "type": "success", "text": ""}}


def claim(api, far):
    bases = defaultdict(lambda: far.url, {"open-meteo-customer": f"{far.url}/paid"})
    return jobs.claim(api.service, solar.kinds(bases))


def fetched(api, far, reply, feed=FEED):
    far.reply = reply
    api.call("PUT", "/solar-feed", feed)
    claim(api, far).run()
    return api.get("/solar-feed")


def sun_kw(api):
    """In each slot from the present one."""
    line = api.get("/console/timeline")["building_kw"]
    return [-kw for kw in line[-FUTURE_SLOTS:]]


def test_open_meteos_planes_add_up_to_the_inverters_limit_and_a_car_waits_for_them(api, far):
    assert api.get("/solar-feed")["feed"] is api.get("/status")["solar"] is claim(api, far) is None
    api.prices((0, 600, 100))
    assert api.arrive("a", leaves=180, energy_kwh=4)["power_kw"] > 0
    feed = FEED | {"planes": [EAST, EAST | {"compass_deg": 270}], "inverter_kw": 9}
    state = fetched(api, far, irradiance(0, 0, 0, 600, 600, 600, 600, None), feed)
    assert [request.query.pop("azimuth") for request in far.asked] == ["-90", "90"]
    assert (far.asked[0].path, far.asked[0].query) == (
        "/forecast",
        {"latitude": "37.7749", "longitude": "-122.4194", "tilt": "30", "forecast_days": "3"}
        | {"minutely_15": "global_tilted_irradiance_instant", "timeformat": "unixtime"},
    )
    assert sun_kw(api)[5:10] == pytest.approx([0, 1.7, 5.1, 8.5, 9])
    assert (state["next_day_kwh"], state["last_error"]) == (8.0, None)
    assert "CC BY 4.0" in state["credit"] and api.at(60) <= state["next_fetch"] <= api.at(71)
    assert api.powers() == api.powers("/baselines/mpc/setpoints") == {"a": 0}
    api.call("DELETE", "/solar-feed", status=204)
    assert not any(sun_kw(api)) and api.powers()["a"] > 0


def test_forecast_solars_times_have_offsets_and_its_nights_are_dark(api, far):
    watts = {"2026-05-04T11:00:00+02:00": 0, "2026-05-04T10:00:00+00:00": 6000}
    watts |= {"2026-05-04T11:00:00Z": 0, "2026-05-05T04:00:17+00:00": 0}
    fetched(api, far, estimate(watts), OTHER | {"token": KEY})
    [request] = far.asked
    assert request.path == f"/{KEY}/estimate/37.7749/-122.4194/30/-90/10"
    assert request.query == {"time": "utc"}
    assert [sun_kw(api)[slot] for slot in (0, 12, 23, 100)] == pytest.approx([0, 0.25, 5.75, 0])


def test_a_rate_limit_shows_the_publishers_text_and_is_waited_out(api, far):
    message = {"code": 429, "type": "error", "text": f"Rate limit for {KEY} reached."}
    message["ratelimit"] = {"period": 3600, "limit": 12, "retry-at": "2026-05-04T10:48:00+02:00"}
    state = fetched(api, far, (429, {}, {"result": "", "message": message}), OTHER | {"token": KEY})
    said = "the server answered 429 Too Many Requests: Rate limit for [key] reached."
    assert (state["last_error"], state["next_fetch"]) == (said, api.at(48))
    assert [a["text"] for a in api.get("/alarms")["alarms"]] == [
        f"The solar forecast fails: {said}"
    ]


def test_a_bad_reply_keeps_the_last_forecast(api, far):
    fetched(api, far, irradiance(400, 400))
    for feed, reply, cause in [
        (FEED, (400, {}, {"error": True, "reason": "Latitude must be"}), "Request: Latitude must"),
        (FEED, (502, {}, "<h1>Down</h1>"), "502 Bad Gateway: <h1>Down"),
        (FEED, "<html>", "usual form"),
        (FEED, {"minutely_15": {"time": [1, 2]}}, "usual form"),
        (FEED, irradiance(), "usual form"),
        (FEED, irradiance("bright", 1), "usual form"),
        (FEED, irradiance(None, None), "no values"),
        (FEED, irradiance(400, 400_000), "far more"),
    ]:
        assert cause in fetched(api, far, reply, feed)["last_error"]
        assert sun_kw(api)[0] == pytest.approx(3.4)
    for watts, cause in [
        ({"2026-05-04 10:00:00": 1}, "usual form"),
        ({"2026-05-03T10:00:00Z": 1}, "no values"),
        ({"2026-05-04T10:00:00Z": 1, "2026-05-04T09:00:00Z": 1}, "out of order"),
    ]:
        assert cause in fetched(api, far, estimate(watts), OTHER)["last_error"]


def test_a_key_is_kept_for_its_publisher_alone_and_never_shown(api, far):
    state = fetched(api, far, irradiance(1, 1), FEED | {"token": KEY})
    assert state["has_token"] and KEY not in str(state)
    for feed in (FEED, FEED | {"token": None}, FEED | {"token": KEY}, OTHER):
        fetched(api, far, irradiance(1, 1), feed)
    asked = [(request.path[:5], KEY in f"{request.path}{request.query}") for request in far.asked]
    assert asked[1:] == [("/paid", True), ("/fore", False), ("/paid", True), ("/esti", False)]
    assert "token" in api.call("PUT", "/solar-feed", FEED | {"token": "../a"}, status=422)["detail"]


def test_a_fetch_under_way_does_not_bring_a_removed_feed_back(api, far):
    api.call("PUT", "/solar-feed", FEED)
    far.reply, lease = irradiance(400, 400), claim(api, far)
    api.call("DELETE", "/solar-feed", status=204)
    lease.run()
    assert far.asked and not any(sun_kw(api))


def test_readings_correct_the_forecast_until_the_panels_are_changed(api, far):
    fetched(api, far, irradiance(*[800] * 96))
    for _ in range(12):
        api.read(solar_kw=3.4, solar_id="roof")
        api.advance()
    assert (
        sun_kw(api)[0] == pytest.approx(3.4) and 4 < sun_kw(api)[12] < 5.5 < sun_kw(api)[96] < 6.8
    )
    assert 0.9 < api.get("/status")["solar"]["forecast_factor"] < 0.95
    fetched(api, far, irradiance(*[800] * 96), FEED | {"planes": [EAST | {"peak_kw": 5}]})
    assert api.get("/status")["solar"]["forecast_factor"] is None
    assert sun_kw(api)[12] == pytest.approx(3.4)


@pytest.mark.parametrize(
    "blocks",
    [
        sunspec(103, words("h", *[0] * 12, 460, 1)),
        sunspec(113, words("f", *[0] * 10, 4600)),
        sunspec(701, words("h", *[0] * 8, 46, *[0] * 105, 2)),
    ],
)
def test_a_sunspec_inverter_is_read_only_as_a_solar_meter(blocks):
    with modbus_server(blocks) as port:
        line = ["meter", "read", "sunspec", HOST, "--port", str(port)]
        assert CliRunner().invoke(cli, [*line, "--solar"]).stdout == '{"solar_kw": 4.6}\n'
        assert CliRunner().invoke(cli, line).exit_code


def test_solar_meters_add_up_in_the_status_and_cause_no_decisions(wall, far):
    wall.configure(limit_kw=20)
    wall.read(load_kw=-2, includes_chargers=True)
    wall.read(load_kw=-2, includes_chargers=True)
    name, watch = added(wall, far, solar=True)
    again = {"kind": "shelly-pro-3em", "host": HOST, "port": far.port, "solar": True}
    assert name in wall.post("/meters", again, status=409)["detail"]
    decisions = wall.sql("SELECT serial FROM sites")
    for watts in (3000, 4600):
        far.reply = shelly(watts)
        watch.read_once()
    wall.read(solar_kw=1, solar_id="shed")
    assert wall.sql("SELECT serial FROM sites") == decisions
    status = wall.get("/status")
    assert (status["solar"]["power_kw"], status["solar"]["is_in_load"]) == (5.6, True)
    assert [(m["load_kw"], m["solar_kw"]) for m in status["meters"]] == [(-2, 0)]
    wall.arrive("a")
    assert wall.get("/status")["solar"]["power_kw"] == 5.6
    assert (
        "solar_id" in wall.post("/readings", {"solar_id": "s", "load_kw": 1}, status=422)["detail"]
    )


def test_a_night_of_silence_is_no_alarm_and_a_whole_day_is_one(wall, far):
    wall.configure(limit_kw=12)
    _, watch = added(wall, far, solar=True)

    def after(minutes, reply):
        wall.minutes, far.reply = minutes, reply
        watch.read_once()
        ticker.tick_due(wall.service)
        alarms = [alarm["kind"] for alarm in wall.get("/alarms")["alarms"]]
        return wall.get("/status")["solar"]["power_kw"], alarms

    assert after(0, shelly(-20)) == (0, [])
    assert after(0.5, shelly(4600)) == (0, []), (
        "with no regulator, one reading a minute is passed on"
    )
    assert after(1, shelly(4600)) == (4.6, [])
    assert after(16 * 60, (503, {}, "")) == (None, [])
    assert (
        wall.arrive("a", leaves=2000, energy_kwh=1, charge_now=True, max_power_kw=22)["power_kw"]
        == 12
    )
    assert after(25 * 60, shelly(-4600)) == (None, ["meter_silent"])
    assert "invert" in wall.get("/meters")["meters"][0]["last_error"]
