"""Section 14a's input, from its value to the cars."""

import pytest
from pymodbus.simulator import DataType, SimData, SimDevice
from pytest import approx

from app.feeds import dimming as reader
from app.feeds.web import FetchError
from app.model.errors import InputError
from app.model.grid.dimming import Dimming, floor_kw
from app.service.actions.grid import dimming
from app.service.clock import WallClock
from app.service.running import jobs
from app.service.running.grid import dimming as running
from app.store.postgres.queries.grid.dimming import DimmingRow
from tests.conftest import START_S
from tests.feeds.test_meters import HOST, serving


def test_the_formula_gives_the_published_figures():
    assert [floor_kw(n) for n in (0, 1, 2, 8, 9, 10)] == [4.2, 4.2, 7.56, 18.9, 19.32, 21.21]


def test_values_become_limits_and_unclear_ones_are_refused():
    def kw(value, **settings):
        own = Dimming(kind="pushed", limit_kw=7, **settings)
        return [limit.limit_kw for limit in own.limits_for(value)]

    assert [kw(value) for value in (True, 1, "1", " ON", "closed")] == [[7]] * 5
    assert [kw(value) for value in (False, 0.0, "off")] == [[]] * 3
    assert (kw(0, invert=True), kw(1, invert=True)) == ([7], [])
    assert [kw(value, signal="watts") for value in (4200, "7560", 0)] == [[4.2], [7.56], [0]]
    assert kw(0, signal="watts", no_limit_value=0) == []
    assert kw(4.2, signal="watts", watts_per_unit=1000) == [4.2]
    for signal, values in {"contact": [2, "unavailable"], "watts": [-1, True, "inf"]}.items():
        for value in (*values, None, "", "nan", [1], 10**400):
            with pytest.raises(InputError, match="value"):
                kw(value, signal=signal)


def test_a_pushed_value_dims_and_silence_brings_the_safe_limit(api):
    api.configure(shadows=[])
    api.arrive("a", charge_now=True)
    dimming.connect(api.service, "default", Dimming(kind="pushed", limit_kw=7, safe_kw=5), None)
    assert api.powers() == {"a": approx(5)}
    dimming.push(api.service, "default", "OFF")
    assert (api.powers(), api.points()["a"]["fallback_kw"]) == ({"a": 12}, approx(5))
    dimming.push(api.service, "default", "ON")
    serial = api.sql("SELECT serial FROM sites")
    dimming.push(api.service, "default", True)
    assert (api.powers(), api.sql("SELECT serial FROM sites")) == ({"a": approx(7)}, serial)
    api.advance()
    assert api.powers() == {"a": approx(5)}
    dimming.disconnect(api.service, "default")
    assert (api.powers(), api.points()["a"]["fallback_kw"]) == ({"a": 12}, 12)


def read(api):
    """Make one reading, as the job does. Return the input's state and error."""
    api.sql("UPDATE jobs SET due_s = 0, holder = NULL, held_until_s = 0 RETURNING 1")
    lease = jobs.claim(api.service, running.KINDS)
    row = DimmingRow(Dimming.model_validate_json(lease.job.settings), lease.job)
    running.read_once(api.service, lease, row)
    lease.save()
    own = api.get("/dimming")["input"]
    return own["state"], own["last_error"]


def alarms(api):
    return [a["text"] for a in api.get("/alarms")["alarms"] if a["kind"] == "dimming_silent"]


def test_a_contact_over_http_and_its_silence_from_the_start_and_over_a_restart(wall, open_api, far):
    wiring = {"phases": ["L1", "L2", "L3"], "voltage_v": 230, "max_current_a": 16, "step_a": 0}
    wall.configure(shadows=[], chargers=[{"id": f"bay-{name}"} | wiring for name in "ab"])
    wall.arrive("a", charge_now=True, energy_kwh=40, max_power_kw=11)
    body = {"kind": "http", "url": f"{far.url}/in?key=hush", "path": "state", "safe_kw": 5}
    operator = wall.post("/keys", {"role": "operator"}, status=201)["key"]
    wall.call("PUT", "/dimming", body, key=operator, status=403)
    answer = wall.call("PUT", "/dimming", body | {"password": "hush"})
    assert (answer["input"]["limit_kw"], "hush" in str(answer)) == (7.56, False)
    wall.post("/dimming/value", {"value": False}, status=409)

    far.reply = {"state": None}
    unclear = "value: nothing is no state of a contact, like 0 or 1"
    assert (read(wall), wall.powers(), alarms(wall)) == (("waiting", unclear), {"a": 5}, [])
    wall.minutes = 2
    assert alarms(wall)[0].endswith(f"safe limit of 5 kW: {unclear}")
    for value, state, power_kw in ((True, "dimmed", 7.56), (False, "free", 11)):
        far.reply = {"state": value}
        assert (read(wall), wall.powers(), alarms(wall)) == ((state, None), {"a": power_kw}, [])

    far.reply, wall.minutes = (503, {}, "busy"), 3.9
    assert (read(wall)[0], wall.powers()) == ("free", {"a": 11})
    again = open_api(WallClock(lambda: START_S + 4.1 * 60))
    state, error = read(again)
    assert (state, "503" in error, again.powers(), len(alarms(again))) == (
        "silent",
        True,
        {"a": 5},
        1,
    )


def test_the_job_of_a_pushed_input_wakes_for_its_silence(wall):
    wall.arrive("a", charge_now=True)
    wall.call("PUT", "/dimming", {"kind": "pushed", "signal": "watts", "timeout_s": 60})
    assert wall.post("/dimming/value", {"value": 9000})["input"]["in_force_kw"] == 9
    wall.minutes = 0.75
    wall.post("/dimming/value", {"value": "unavailable"}, status=422)
    lease = jobs.claim(wall.service, running.KINDS)
    assert (running.watch(wall.service, lease), wall.powers()) == (15, {"a": 9})
    wall.minutes = 1
    lease.run()
    assert (wall.powers(), "unavailable" in alarms(wall)[0]) == ({"a": approx(4.2)}, True)


def test_a_contact_and_watts_are_read_over_modbus():
    def block(values, kind):
        return [SimData(0, values=values, datatype=kind)]

    bits = block([False, True], DataType.BITS), block([True, False], DataType.BITS)
    words = block([1, 4464], DataType.REGISTERS), block([4200], DataType.REGISTERS)
    with serving([SimDevice(1, simdata=(*bits, *words))]) as port:

        def value(**place):
            return reader.read(Dimming(kind="modbus", host=HOST, port=port, modbus=place), None)

        assert [value(address=0, table=table) for table in ("coil", "discrete")] == [False, True]
        assert value(address=0, table="holding", number="uint32") == 70_000
        assert value(address=0, table="input") == 4200
        with pytest.raises(FetchError, match=r"discrete input 900 \(illegal data address"):
            value(address=900)
