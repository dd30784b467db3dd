"""Decides where the site's solar output is counted, so that it is counted once.

A grid meter's load already includes it, as does that of a meter whose readings give `solar_kw`.
Otherwise it is counted separately: in plans' costs and in bills, without raising any limit.
"""

import numpy as np
from msgspec import structs

from app.control.state.checkpoint import Checkpoint
from app.forecast import solar
from app.forecast.building import day_bins, from_slot, usual_net_kw
from app.model.arrays import Floats
from app.model.events import BuildingForecast
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, slot_of

AHEAD_SLOTS = 7 * DAY_SLOTS


def main_meter(site: Site, checkpoint: Checkpoint) -> str | None:
    """Return the name of the meter that covers the whole site, if one has a reading."""
    is_whole = len(site.mains) == 1 and not site.mains[0].chargers_only
    names = ("", site.mains[0].id) if is_whole else ("",)
    meters = checkpoint.meters
    return next((name for name in names if name in meters and meters[name].has_answered), None)


def is_counted_separately(site: Site, checkpoint: Checkpoint) -> bool:
    """Return whether solar output is counted separately, since no meter's load includes it."""
    main = main_meter(site, checkpoint)
    outputs = checkpoint.solar.outputs if checkpoint.solar else {}
    of_chargers = {circuit.id for circuit in site.circuits if circuit.chargers_only}
    return not any(
        meter.has_answered and (meter.is_grid or meter.solar_kw or name in outputs)
        for name, meter in checkpoint.meters.items()
        if name == main or (main is None and name not in of_chargers)
    )


def forecast_kw(site: Site, checkpoint: Checkpoint, slots: int) -> Floats:
    """Return the whole site's solar forecast as it was posted; NaN where there is none."""
    whole_kw, own_kw = (
        _posted(checkpoint, name, slots)[1] for name in ("", main_meter(site, checkpoint) or "")
    )
    posted_kw: Floats = np.where(np.isnan(own_kw), whole_kw, own_kw)
    return posted_kw


def expected_kw(site: Site, checkpoint: Checkpoint, slots: int) -> Floats:
    """Return the site's solar output in each slot from the present one."""
    if checkpoint.solar is None:
        return np.zeros(slots)
    posted_kw = forecast_kw(site, checkpoint, slots)
    return solar.expected_kw(site, checkpoint.solar, posted_kw, checkpoint.now_s)


def forecasts_by_meter(site: Site, checkpoint: Checkpoint) -> dict[str, BuildingForecast]:
    """Return the posted forecasts, with the solar one corrected and put on the main meter only."""
    if checkpoint.solar is None:
        return checkpoint.building_forecasts
    slot, main = slot_of(checkpoint.now_s), main_meter(site, checkpoint)
    found = {}
    for name in dict.fromkeys([*checkpoint.building_forecasts, main or ""]):
        load_kw, solar_kw = _posted(checkpoint, name, AHEAD_SLOTS)
        if name == main and not is_counted_separately(site, checkpoint):
            posted_kw = forecast_kw(site, checkpoint, AHEAD_SLOTS)
            solar_kw = solar.corrected_kw(checkpoint.solar, posted_kw, slot)
        elif name in ("", main):
            solar_kw = np.full(AHEAD_SLOTS, np.nan)
        found[name] = BuildingForecast(name or None, slot, load_kw, solar_kw)
        if name in checkpoint.meters and checkpoint.meters[name].is_grid:
            found[name] = _with_gross_load(site, checkpoint, checkpoint.solar, found[name])
    return found


def _with_gross_load(
    site: Site, checkpoint: Checkpoint, known: solar.Solar, posted: BuildingForecast
) -> BuildingForecast:
    """Pair a solar forecast with the building's gross load, not with a grid meter's net load.

    The grid meter's usual day already includes the usual solar output. It is used only until the
    gross load has been learned.
    """
    name, bins = posted.circuit or "", day_bins(site, posted.first_slot, AHEAD_SLOTS)
    meter = checkpoint.meters[name]
    gross_kw = known.usual_gross.get(name, solar.UsualDay()).at(bins)
    is_new = np.isnan(gross_kw) & np.isnan(usual_net_kw(meter, bins))
    gross_kw[is_new] = known.sample.gross_kw.get(name, max(meter.load_kw, 0))
    gross_kw[np.isnan(posted.solar_kw)] = np.nan
    load_kw = np.where(np.isnan(posted.load_kw), gross_kw, posted.load_kw)
    solar_kw = np.where(np.isnan(load_kw), np.nan, posted.solar_kw)
    return structs.replace(posted, load_kw=load_kw, solar_kw=solar_kw)


def _posted(checkpoint: Checkpoint, name: str, slots: int) -> Floats:
    """Return the posted forecast as a row of load and a row of solar output; NaN where none."""
    posted = checkpoint.building_forecasts.get(name)
    slot = slot_of(checkpoint.now_s)
    return from_slot(posted, slot, slots) if posted else np.full((2, slots), np.nan)
