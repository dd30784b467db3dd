"""Applies readings of the building's load and solar output, and doubts implausible ones.

The cars' load has already been subtracted from these readings; see `regulator/observe.py`.
"""

import numpy as np
from msgspec import structs

from app.control.limits.building import amps_per_kw, fuse_limits, load_of, meters_on
from app.control.metering.accounting import MIN_READING_HOLD_S, Ledger, spread
from app.control.state.checkpoint import Checkpoint
from app.forecast.building import Doubt, Meter, learn, merged
from app.forecast.solar import without_forecast
from app.model.events import BuildingForecast, BuildingReading, MeterAdded, MeterRemoved
from app.model.results import SetAside
from app.model.site.settings import Site

IMPOSSIBLE_LIMITS = 10
"""A load above this many times the fuse's rating is never accepted, however often it is read."""
JUMP_FACTOR, JUMP_KW = 5, 50
"""At a site with no limit, a load is doubted above `JUMP_FACTOR` × the highest yet + `JUMP_KW`."""
MAX_FIRST_KW = 1000
"""At a site with no limit, a meter's first load is doubted above this."""
CONFIRM_SHARE, CONFIRM_KW = 0.5, 1
"""A reading within this share of a doubted one, plus these kW, confirms it."""
ABOVE_HIGHEST_FACTOR = 1.2
"""A load over its limit is accepted up to this many times the highest confirmed load."""


def read(
    site: Site, checkpoint: Checkpoint, reading: BuildingReading, ledger: Ledger
) -> BuildingReading | None:
    """Apply a reading, unless a newer one is known. Return it as the shadow runs should get it."""
    name, at_s = reading.circuit or "", min(reading.at_s, checkpoint.now_s)
    meter = checkpoint.meters.get(name)
    if not (meter and meter.has_answered):
        if not reading.has_load:
            return None
        meter = Meter.new(at_s)
    if at_s < meter.at_s or (meter.doubt and at_s < meter.doubt.at_s):
        return None
    load_kw = load_of(site, reading)[0].item(0) if reading.has_load else None
    reading = structs.replace(reading, at_s=at_s, load_kw=load_kw)
    meter = _without_false_highs(site, meter, reading)

    if doubted := _doubted_value(site, meter, reading):
        doubt = _doubt(site, meter, reading)
        if not _confirms(meter.doubt, doubt):
            checkpoint.meters[name] = structs.replace(meter, doubt=doubt)
            checkpoint.set_aside(SetAside(at_s, None, reading.circuit, *doubted))
            return reading
        meter = _accept_doubted(site, checkpoint, name, at_s, ledger)
    checkpoint.meters[name] = learn(site, meter, reading)
    return reading


def add_forecast(checkpoint: Checkpoint, new: BuildingForecast) -> None:
    posted, name = checkpoint.building_forecasts, new.circuit or ""
    posted[name] = merged(posted.get(name), new)
    if new.withdraws_solar and checkpoint.solar:
        checkpoint.solar = without_forecast(checkpoint.solar)


def add_meter(checkpoint: Checkpoint, added: MeterAdded) -> None:
    """Add a meter. Cars are limited until its first reading."""
    unread = structs.replace(Meter.new(checkpoint.now_s), has_answered=False)
    checkpoint.meters.setdefault(added.circuit or "", unread)


def remove_meter(checkpoint: Checkpoint, removed: MeterRemoved) -> None:
    meter = checkpoint.meters.get(name := removed.circuit or "")
    if meter and (removed.forgets_load or not meter.has_answered):
        del checkpoint.meters[name]
        kept = {
            other: seen for other, seen in checkpoint.regulation.meters.items() if other != name
        }
        checkpoint.regulation = structs.replace(checkpoint.regulation, meters=kept)


def _without_false_highs(site: Site, meter: Meter, reading: BuildingReading) -> Meter:
    """Reset a highest load that was never the building's. It would zero the fallbacks for weeks.

    That is a load that no fuse here could carry, or one recorded while cars were following a cut.
    """
    if meter.highest[0] > IMPOSSIBLE_LIMITS * fuse_limits(site, reading.circuit)[0]:
        return Meter.new(meter.at_s)
    if meter.has_settled_highest or not reading.is_from_grid_meter:
        return meter
    usual_kw = np.nanmax(np.append(meter.usual_kw + meter.usual_solar_kw, 0))
    usual = usual_kw * np.append(1, amps_per_kw(site, reading.circuit))
    return structs.replace(meter, highest=np.minimum(meter.highest, usual))


def _doubted_value(site: Site, meter: Meter, shown: BuildingReading) -> tuple[str, float] | None:
    """Return the field and value that make the reading implausible, if any."""
    limits = fuse_limits(site, shown.circuit)
    highest_kw = max(meter.highest[0], abs(meter.load_kw), meter.solar_kw)
    usual_kw = JUMP_FACTOR * highest_kw + JUMP_KW if highest_kw else MAX_FIRST_KW
    # A grid meter's load may include solar export, or a car that is on another circuit.
    most = limits * (2 if shown.is_from_grid_meter else 1)
    max_kw = max(most[0], ABOVE_HIGHEST_FACTOR * highest_kw) if most[0] < np.inf else usual_kw
    worst_a = max(shown.load_a or [0], key=abs)
    if abs(worst_a) > max(most[1], ABOVE_HIGHEST_FACTOR * meter.highest[1:].max()):
        return "load_a", worst_a
    if abs(shown.load_kw or 0) > max_kw:
        return "load_kw", shown.load_kw or 0
    if (shown.solar_kw or 0) > 2 * max_kw:
        return "solar_kw", shown.solar_kw or 0
    return None


def _doubt(site: Site, meter: Meter, other: BuildingReading) -> Doubt:
    load_kw = meter.load_kw if other.load_kw is None else other.load_kw
    solar_kw = meter.solar_kw if other.solar_kw is None else other.solar_kw
    max_kw, max_a = IMPOSSIBLE_LIMITS * fuse_limits(site, other.circuit)
    worst_a = max(map(abs, other.load_a or [0]))
    is_possible = bool(max(abs(load_kw), solar_kw) <= max_kw and worst_a <= max_a)
    return Doubt(other.at_s, load_kw, solar_kw, other.load_a, is_possible)


def _confirms(first: Doubt | None, second: Doubt) -> bool:
    if first is None or second.at_s <= first.at_s:  # a retry confirms nothing
        return False
    is_close = _is_close(first.load_kw, second.load_kw) and _is_close(
        first.solar_kw, second.solar_kw
    )
    return first.is_possible and second.is_possible and is_close


def _is_close(one_kw: float, other_kw: float) -> bool:
    return abs(one_kw - other_kw) <= CONFIRM_SHARE * max(abs(one_kw), abs(other_kw)) + CONFIRM_KW


def _accept_doubted(
    site: Site, checkpoint: Checkpoint, name: str, until_s: float, ledger: Ledger
) -> Meter:
    """Accept a doubted reading that has been confirmed, and book the time since it at its load."""
    meter = checkpoint.meters[name]
    doubt = meter.doubt
    assert doubt
    if name in meters_on(site, None, checkpoint.meters):
        until_s = min(until_s, doubt.at_s + MIN_READING_HOLD_S)
        missed_kw = doubt.load_kw - doubt.solar_kw - meter.net_kw
        spread(ledger.building_kwh, missed_kw * (until_s - doubt.at_s) / 3600, doubt.at_s, until_s)
    reading = BuildingReading(doubt.at_s, name or None, doubt.load_kw, doubt.solar_kw, doubt.load_a)
    return learn(site, meter, reading)
