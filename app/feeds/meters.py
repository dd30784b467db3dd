"""One reading of a building's meter, and whether it is worth a decision."""

import math
from typing import Any, NamedTuple

import httpx

from app.control.limits.building import fuse_limits
from app.feeds import modbus
from app.feeds.modbus import Values
from app.feeds.web import FetchError, Web
from app.model.errors import InputError
from app.model.meters import Meter, Paths, Registers, Scales
from app.model.site import Site

MAX_BYTES, MAX_S, MAX_KW = 1_000_000, 4, 1e6
CHANGE_KW, CHANGE_A, CHANGE_SHARE, REPEAT_S = 0.3, 0.5, 0.01, 60
OVERLOAD_REPEAT_S = 10
"""A load that is still over its limit shows that the last cut was not enough."""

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
    """Import is positive."""

    load_kw: float
    load_a: tuple[float, float, float] | None


def read(meter: Meter, password: str | None) -> Load:
    """Raises `FetchError`: a failed read is never a zero."""
    values, scales = _values(meter, password)
    sign = -1 if meter.invert else 1
    load_kw = sign * values.power * scales.watts_per_unit / 1000
    if not abs(load_kw) < MAX_KW:
        raise FetchError("the meter gives no number for its power")
    amps = [value * scales.amps_per_unit for value in values.phase_amps]
    if not amps or not all(abs(value) < MAX_KW for value in amps):
        return Load(round(load_kw, 4), None)
    # Amps have no sign of their own. Where a phase's power is unknown, import is the safe guess.
    exports = [sign * power < 0 for power in values.phase_power] or [False] * 3
    l1, l2, l3 = (
        round((-abs(value) if is_export else abs(value)) + scales.margin_a, 3)
        for value, is_export in zip(amps, exports, strict=True)
    )
    return Load(round(load_kw, 4), (l1, l2, l3))


def _values(meter: Meter, password: str | None) -> tuple[Values, Scales]:
    if meter.url and meter.paths:
        return _over_http(meter.url, meter.paths, password), meter.paths
    if meter.kind in _PAGES:
        page, paths = _PAGES[meter.kind]
        host = f"[{meter.host}]" if ":" in str(meter.host) else meter.host
        return _over_http(f"http://{host}:{meter.port or 80}{page}", paths, password), paths
    with modbus.connected(meter) as device:
        if registers := meter.registers or _REGISTERS.get(meter.kind):
            return modbus.by_map(device, registers), registers
        return modbus.by_sunspec(device), Scales()


def _over_http(url: str, paths: Paths, password: str | None) -> Values:
    auth = httpx.DigestAuth("admin", password) if password else None
    try:
        reply = Web(url, MAX_BYTES, MAX_S, auth=auth).ask(url).json()
    except InputError:
        raise FetchError("the meter's reply is not JSON") from None
    amps, power = (
        [_at(reply, p) for p in of or ()] for of in (paths.phase_amps, paths.phase_power)
    )
    return Values(_at(reply, paths.power), amps, power)


def _at(value: Any, path: str) -> float:
    """NaN where there is no number."""
    try:
        for step in path.split("."):
            value = value[int(step) if isinstance(value, list) else step]
        return math.nan if isinstance(value, bool) else float(value)
    except (LookupError, TypeError, ValueError, OverflowError):
        return math.nan


def as_reading(load: Load, meter: Meter, site: Site) -> Load:
    """What `/readings` takes of it: amps only on a circuit in amps, and export only at the grid."""
    least = -math.inf if meter.includes_chargers else 0
    if not (load.load_a and site.takes_amps(meter.circuit)):
        return Load(max(load.load_kw, least), None)
    l1, l2, l3 = (max(value, least) for value in load.load_a)
    return Load(max(load.load_kw, least), (l1, l2, l3))


def is_news(load: Load, last: Load | None, since_s: float, meter: Meter, site: Site) -> bool:
    """Each posted reading is a decision. `last` is the one that was posted `since_s` ago."""
    repeat_s = OVERLOAD_REPEAT_S if _is_over(load, meter, site) else REPEAT_S
    if last is None or since_s >= min(repeat_s, site.meter_timeout_s / 3):
        return True
    pairs = zip(load.load_a or (), last.load_a or (), strict=False)
    changes = [(load.load_kw, last.load_kw, CHANGE_KW), *((*pair, CHANGE_A) for pair in pairs)]
    return any(
        abs(now - then) >= max(least, CHANGE_SHARE * abs(then)) for now, then, least in changes
    )


def _is_over(load: Load, meter: Meter, site: Site) -> bool:
    most_kw, most_a = fuse_limits(site, meter.circuit)
    return bool(load.load_kw > most_kw or max(load.load_a or [0]) > most_a)
