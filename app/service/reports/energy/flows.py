"""The power that flows now between the grid, solar, batteries, the building and the cars."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from app.control.batteries import BatteryStatus
from app.control.limits.building import meters_on
from app.control.limits.solar import main_meter
from app.control.metering.solar_readings import SolarState
from app.control.state.checkpoint import Checkpoint
from app.forecast.solar import newest, whole_kw
from app.model.results import Reason
from app.model.site.settings import Site
from app.model.slots import SLOT_S

SOURCES = ("grid", "solar")
ABOVE_OFFER_SHARE, ABOVE_OFFER_KW = 1.15, 0.3
"""A car's reading that is further above its setpoint is from before a cut."""


class Flow(Struct, frozen=True):
    power_kw: float | None
    """The power, or None if it is unknown. `SOURCES` supply it, and the other parts take it."""
    basis: str
    """`measured`, `calculated`, `assumed` or `unknown`."""


UNKNOWN = Flow(None, "unknown")


def flows(
    site: Site,
    checkpoint: Checkpoint,
    solar: SolarState | None,
    batteries: Sequence[BatteryStatus],
    now_s: float,
) -> dict[str, Flow]:
    """Return the flow of each part that the site has. The sources supply what the others take."""
    found = {"grid": UNKNOWN}
    if solar:
        outputs = checkpoint.solar.outputs if checkpoint.solar else {}
        is_whole = whole_kw(newest(outputs, checkpoint.regulation.solar), now_s) is not None
        found["solar"] = _total([solar.power_kw if is_whole else None])
    if batteries:
        found["battery"] = _total([battery.power_kw for battery in batteries])
    cars, main = _cars(checkpoint, now_s), main_meter(site, checkpoint)
    if main is not None and checkpoint.meters[main].is_grid:
        grid = _total([_grid_kw(site, checkpoint, main, now_s)])
        return _balanced(found | {"grid": grid, "building": UNKNOWN, "cars": cars}, "building")
    if names := meters_on(site, None, checkpoint.meters):
        found["building"] = _building(site, checkpoint, names, found.get("solar"), now_s)
    return _balanced(found | {"cars": cars}, "grid")


def unknown_kw(found: dict[str, Flow]) -> float | None:
    """Return what the unknown parts take together; None if every part is known."""
    return _unaccounted_kw(found) if UNKNOWN in found.values() else None


def _total(powers_kw: Sequence[float | None], basis: str = "measured") -> Flow:
    known_kw = [kw for kw in powers_kw if kw is not None]
    return Flow(_rounded(sum(known_kw)), basis) if len(known_kw) == len(powers_kw) else UNKNOWN


def _rounded(power_kw: float) -> float:
    """Round a part before the balance, so that the figures add up as they are shown."""
    return round(float(power_kw), 1) + 0.0


def _cars(checkpoint: Checkpoint, now_s: float) -> Flow:
    answered, metered = checkpoint.cars.answered, checkpoint.cars.metered
    offered_kw = answered.power_kw - answered.discharge_kw
    is_uncontrolled = np.isin(answered.reason, (Reason.CHARGER_SILENT, Reason.CHARGER_DISOBEYS))
    fits = metered.shown_kw <= offered_kw * ABOVE_OFFER_SHARE + ABOVE_OFFER_KW
    is_measured = (metered.shown_s >= now_s - SLOT_S) & (fits | is_uncontrolled)
    basis = "measured" if (is_measured | (offered_kw == 0)).all() else "assumed"
    return _total([np.where(is_measured, metered.shown_kw, offered_kw).sum()], basis)


def _is_trusted(site: Site, checkpoint: Checkpoint, name: str, now_s: float) -> bool:
    meter = checkpoint.meters[name]
    return not (meter.is_stale(site, now_s) or meter.doubt)


def _grid_kw(site: Site, checkpoint: Checkpoint, name: str, now_s: float) -> float | None:
    read = checkpoint.regulation.meters.get(name)
    if read is None or not _is_trusted(site, checkpoint, name, now_s):
        return None
    return float(read.shown[0]) - read.solar_kw


def _building(
    site: Site, checkpoint: Checkpoint, names: list[str], solar: Flow | None, now_s: float
) -> Flow:
    """Return the building's load, from meters that do not measure the whole site."""
    if not all(_is_trusted(site, checkpoint, name, now_s) for name in names):
        return UNKNOWN
    meters = [checkpoint.meters[name] for name in names]
    loads_kw = [meter.load_kw for meter in meters]
    is_net_of_sun = any(meter.is_grid and not meter.solar_kw for meter in meters)
    return _total([*loads_kw, solar.power_kw] if solar and is_net_of_sun else loads_kw)


def _unaccounted_kw(found: dict[str, Flow]) -> float:
    signed = ((flow.power_kw or 0) * (1 if name in SOURCES else -1) for name, flow in found.items())
    return _rounded(sum(signed))


def _balanced(found: dict[str, Flow], missing: str) -> dict[str, Flow]:
    """Calculate the part `missing`, if all the others are known."""
    if any(flow == UNKNOWN for name, flow in found.items() if name != missing):
        return found
    missing_kw, cars_kw = _unaccounted_kw(found), found["cars"].power_kw or 0
    if missing == "grid":
        return found | {missing: Flow(_rounded(-missing_kw), "calculated")}
    if missing_kw < 0 < cars_kw and "solar" in found:
        # With solar known, a building supplies nothing: the cars draw less than was thought.
        less_kw = min(cars_kw, -missing_kw)
        found, missing_kw = (
            found | {"cars": _total([cars_kw - less_kw], "assumed")},
            missing_kw + less_kw,
        )
    return found | {missing: Flow(_rounded(missing_kw), "calculated")}
