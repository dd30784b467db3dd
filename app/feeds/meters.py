"""Reads a building's meter or a solar meter.

To add a kind of meter:

1. Add its name to `MeterKind` in `app/model/energy/meters.py`.
2. Add its registers to `MODBUS_PRESETS` below, or its JSON page to `HTTP_PRESETS`.
3. Add its label in `app/console/pages/energy/meters.js`: to `MODBUS_KINDS`, or else to `KINDS`.
4. Add a row to `docs/meter-readers.md`.
5. Read it from a mock in `tests/feeds/test_meters.py`, as `test_each_modbus_preset` does.

The API and the `meter` command need no change. `tests/test_recipes.py` checks steps 1 to 4.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from app.control.limits.building import amps_per_kw
from app.feeds import modbus
from app.feeds.http_device import json_at
from app.feeds.modbus import Values
from app.feeds.mqtt import Message
from app.feeds.web import FetchError, number_at
from app.model.arrays import Floats
from app.model.energy.meters import Meter, MeterKind, Paths, Registers, Scales
from app.model.errors import InputError
from app.model.site.settings import Site

MAX_KW = 1e6
"""A larger value is not a real reading."""
STANDBY_KW = 1
"""An inverter may draw this much at night."""
FRONIUS_FIRST_METER_ID = 200
SOLAREDGE_HINT = "a SolarEdge meter counts import as negative, and needs invert"
FRONIUS_HINT = "a Fronius inverter has its meter at device_id 200, or 240 behind a Datamanager"


class HttpPreset(NamedTuple):
    page: str
    """The path and query of the meter's JSON page."""
    paths: Paths
    correct: Callable[[Values, Any], Values] | None = None
    """Corrects a quirk of the meter, given its values and its whole reply."""


def _with_l2(values: Values, reply: Any) -> Values:
    """Fill in L2's current on a 3 x 230 V grid with no neutral, where the meter shows 0 for it.

    L2 cannot carry more than L1 and L3 together, so their sum is the safe value.
    """
    volts = [number_at(reply, f"active_voltage_l{n}_v") for n in (1, 2, 3)]
    l1_a, l2_a, l3_a = values.phase_amps
    if volts[0] > 0 and volts[2] > 0 and not volts[1] > 0 and not abs(l2_a) > 0:
        return values._replace(phase_amps=[l1_a, abs(l1_a) + abs(l3_a), l3_a])
    return values


MODBUS_PRESETS: dict[MeterKind, Registers] = {
    "sdm630": Registers(power=52, phase_amps=(6, 8, 10), phase_power=(12, 14, 16)),
    "em24": Registers(
        power=40,
        phase_amps=(12, 14, 16),
        phase_power=(18, 20, 22),
        number="int32",
        low_word_first=True,
        watts_per_unit=0.1,
        amps_per_unit=0.001,
    ),
}
HTTP_PRESETS: dict[MeterKind, HttpPreset] = {
    "shelly-pro-3em": HttpPreset(
        "/rpc/EM.GetStatus?id=0",
        Paths(
            power="total_act_power",
            phase_amps=("a_current", "b_current", "c_current"),
            phase_power=("a_act_power", "b_act_power", "c_act_power"),
        ),
    ),
    "homewizard-p1": HttpPreset(
        "/api/v1/data",
        Paths(
            power="active_power_w",
            phase_amps=("active_current_l1_a", "active_current_l2_a", "active_current_l3_a"),
            phase_power=("active_power_l1_w", "active_power_l2_w", "active_power_l3_w"),
            margin_a=1,
        ),
        _with_l2,
    ),
}


class Load(NamedTuple):
    """A meter's reading. Import is positive, and a phase that it does not give is NaN."""

    load_kw: float
    phase_a: Floats
    phase_kw: Floats

    @property
    def load_a(self) -> list[float] | None:
        return None if np.isnan(self.phase_a).any() else self.phase_a.tolist()


def read(meter: Meter, password: str | None) -> Load:
    """Read the meter once. Raises `FetchError`: a failed read is never a zero."""
    return _load(meter, *_values(meter, password))


def in_message(meter: Meter, message: Message) -> Load:
    """Return what a message on the meter's topic says. Raises `FetchError`."""
    assert meter.paths
    values = _in_json(message.value(), meter.paths)
    return _load(meter, values._replace(power=message.number_at(meter.paths.power)), meter.paths)


def _load(meter: Meter, values: Values, scales: Scales) -> Load:
    kw_per_unit = (-1 if meter.invert else 1) * scales.watts_per_unit / 1000
    load_kw = values.power * kw_per_unit
    if not abs(load_kw) < MAX_KW:
        raise FetchError("the meter gives no number for its power")
    phase_kw = _by_phase(values.phase_power, kw_per_unit)
    # Amps have no sign of their own. Where a phase's power is unknown, import is the safe guess.
    amps = np.abs(_by_phase(values.phase_amps, scales.amps_per_unit))
    phase_a = np.where(phase_kw < 0, -amps, amps) + scales.margin_a
    return Load(round(load_kw, 4), phase_a.round(3), phase_kw)


def _by_phase(values: Sequence[float], scale: float) -> Floats:
    scaled = np.array(values or [math.nan] * 3, float) * scale
    return np.where(np.abs(scaled) < MAX_KW, scaled, np.nan)


def _values(meter: Meter, password: str | None) -> tuple[Values, Scales]:
    """Read the meter's raw values, and return them with the scales that they are in."""
    if meter.url and meter.paths:
        return _in_json(json_at(meter.url, password), meter.paths), meter.paths
    if preset := HTTP_PRESETS.get(meter.kind):
        return _by_http_preset(meter, preset, password), preset.paths
    if meter.kind == "sunspec":
        return _by_sunspec(meter), Scales()
    registers = meter.registers or MODBUS_PRESETS[meter.kind]
    with modbus.connected(meter) as device:
        return modbus.by_map(device, registers), registers


def _by_http_preset(meter: Meter, preset: HttpPreset, password: str | None) -> Values:
    host = f"[{meter.host}]" if ":" in str(meter.host) else meter.host
    reply = json_at(f"http://{host}:{meter.port or 80}{preset.page}", password)
    values = _in_json(reply, preset.paths)
    return preset.correct(values, reply) if preset.correct else values


def _by_sunspec(meter: Meter) -> Values:
    with modbus.connected(meter) as device:
        try:
            return modbus.by_sunspec(device, is_solar=meter.solar)
        except FetchError as error:
            if meter.solar or meter.device_id >= FRONIUS_FIRST_METER_ID:
                raise
            raise FetchError(f"{error}; {FRONIUS_HINT}") from None


def sign_hint(meter: Meter) -> str | None:
    """Return the usual reason for which this meter's readings could have the wrong sign."""
    return SOLAREDGE_HINT if meter.kind == "sunspec" and not (meter.invert or meter.solar) else None


def _in_json(reply: Any, paths: Paths) -> Values:
    amps = [number_at(reply, path) for path in paths.phase_amps or ()]
    power = [number_at(reply, path) for path in paths.phase_power or ()]
    return Values(number_at(reply, paths.power), amps, power)


def as_reading(load: Load, meter: Meter, site: Site) -> dict[str, Any]:
    """Return the body for `/readings`. Export counts only if the meter includes the chargers."""
    if meter.circuit is not None and site.circuit(meter.circuit) is None:
        raise InputError("circuit", f"there is no circuit {meter.circuit!r}")
    floor = -math.inf if meter.includes_chargers else 0
    amps = _amps(load, site, meter.circuit)
    return {
        "circuit": meter.circuit,
        "includes_chargers": meter.includes_chargers,
        "every_s": meter.every_s,
        "load_kw": max(load.load_kw, floor),
        "load_a": None if amps is None else tuple(np.maximum(amps, floor).tolist()),
    }


def as_solar_reading(load: Load, name: str, every_s: float) -> dict[str, Any]:
    """Return a solar meter's body for `/readings`. An inverter's standby draw is no output."""
    if load.load_kw < -STANDBY_KW:
        cause = "it counts output as negative, so it needs invert the other way"
        raise FetchError(f"the solar meter shows {load.load_kw:.1f} kW: {cause}")
    return {"solar_id": name, "solar_kw": max(load.load_kw, 0), "every_s": every_s}


def _amps(load: Load, site: Site, circuit_id: str | None) -> Floats | None:
    """Return the current on each phase, from the phase's power where the meter gives no amps."""
    if not site.takes_amps(circuit_id):
        return None
    even_a = amps_per_kw(site, circuit_id)
    is_there = even_a > 0
    from_power_a = (load.phase_kw * even_a * is_there.sum()).round(3)
    amps = np.where(np.isnan(load.phase_a), from_power_a, load.phase_a)
    return None if np.isnan(amps[is_there]).any() else np.nan_to_num(amps)
