"""One reading of a building's meter."""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import httpx
import numpy as np

from app.control.limits.building import amps_per_kw
from app.feeds import modbus
from app.feeds.modbus import Values
from app.feeds.mqtt import Message
from app.feeds.web import FetchError, Web, number_at
from app.model.arrays import Floats
from app.model.energy.meters import Meter, Paths, Registers, Scales
from app.model.errors import InputError
from app.model.site.settings import Site

MAX_BYTES, MAX_S, MAX_KW = 1_000_000, 4, 1e6
STANDBY_KW = 1
SOLAREDGE = "a SolarEdge meter counts import as negative, and needs invert"
FRONIUS = "a Fronius inverter has its meter at device_id 200, or 240 behind a Datamanager"
_digests = threading.local()
"""A device is read by one thread, which keeps its nonce here."""

_REGISTERS = {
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
_PAGES = {
    "shelly-pro-3em": (
        "/rpc/EM.GetStatus?id=0",
        Paths(
            power="total_act_power",
            phase_amps=("a_current", "b_current", "c_current"),
            phase_power=("a_act_power", "b_act_power", "c_act_power"),
        ),
    ),
    "homewizard-p1": (
        "/api/v1/data",
        Paths(
            power="active_power_w",
            phase_amps=("active_current_l1_a", "active_current_l2_a", "active_current_l3_a"),
            phase_power=("active_power_l1_w", "active_power_l2_w", "active_power_l3_w"),
            margin_a=1,
        ),
    ),
}


class Load(NamedTuple):
    """Import is positive. A phase that the meter does not give is NaN."""

    load_kw: float
    phase_a: Floats
    phase_kw: Floats

    @property
    def load_a(self) -> list[float] | None:
        return None if np.isnan(self.phase_a).any() else self.phase_a.tolist()


def read(meter: Meter, password: str | None) -> Load:
    """Raises `FetchError`: a failed read is never a zero."""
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
    if meter.url and meter.paths:
        return _in_json(json_at(meter.url, password), meter.paths), meter.paths
    if meter.kind in _PAGES:
        page, paths = _PAGES[meter.kind]
        host = f"[{meter.host}]" if ":" in str(meter.host) else meter.host
        reply = json_at(f"http://{host}:{meter.port or 80}{page}", password)
        values = _in_json(reply, paths)
        return _with_l2(values, reply) if meter.kind == "homewizard-p1" else values, paths
    with modbus.connected(meter) as device:
        if registers := meter.registers or _REGISTERS.get(meter.kind):
            return modbus.by_map(device, registers), registers
        try:
            return modbus.by_sunspec(device, is_solar=meter.solar), Scales()
        except FetchError as error:
            if meter.solar or meter.device_id >= 200:
                raise
            raise FetchError(f"{error}; {FRONIUS}") from None


def sign_hint(meter: Meter) -> str | None:
    """Return the usual reason for which this meter's readings could have the wrong sign."""
    return SOLAREDGE if meter.kind == "sunspec" and not (meter.invert or meter.solar) else None


def _with_l2(values: Values, reply: Any) -> Values:
    """On 3 x 230 V with no neutral, L2 reads 0 V and 0 A. It carries at most the others' sum."""
    volts = [number_at(reply, f"active_voltage_l{n}_v") for n in (1, 2, 3)]
    l1_a, l2_a, l3_a = values.phase_amps
    if volts[0] > 0 and volts[2] > 0 and not volts[1] > 0 and not abs(l2_a) > 0:
        return values._replace(phase_amps=[l1_a, abs(l1_a) + abs(l3_a), l3_a])
    return values


def json_at(url: str, password: str | None) -> Any:
    """Ask a device. Its digest nonce is used again, since Shelly throttles new challenges."""
    kept: dict[tuple[str, str | None], httpx.Auth | None] = vars(_digests).setdefault("auths", {})
    auth = kept.get((url, password)) or (httpx.DigestAuth("admin", password) if password else None)
    reply = Web(url, MAX_BYTES, MAX_S, auth=auth).ask(url)
    # A nonce that is refused would count as a failed sign-in at every read.
    kept[url, password] = None if reply.status in (401, 429) else auth
    try:
        return reply.json()
    except InputError:
        raise FetchError(f"the device's reply is not JSON ({reply.summary[:100]})") from None


def _in_json(reply: Any, paths: Paths) -> Values:
    amps, power = (
        [number_at(reply, p) for p in of or ()] for of in (paths.phase_amps, paths.phase_power)
    )
    return Values(number_at(reply, paths.power), amps, power)


def as_reading(load: Load, meter: Meter, site: Site) -> dict[str, Any]:
    """Return the body for `/readings`. Only a grid meter can show export."""
    if meter.circuit is not None and site.circuit(meter.circuit) is None:
        raise InputError("circuit", f"there is no circuit {meter.circuit!r}")
    least = -math.inf if meter.includes_chargers else 0
    amps = _amps(load, site, meter.circuit)
    return {
        "circuit": meter.circuit,
        "includes_chargers": meter.includes_chargers,
        "every_s": meter.every_s,
        "load_kw": max(load.load_kw, least),
        "load_a": None if amps is None else tuple(np.maximum(amps, least).tolist()),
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
