"""Explains why a car is waiting: which limit holds it back, and what uses that limit up."""

from app.control.limits.wiring import wiring_of
from app.control.regulator.regulate import OF_THE_CAR
from app.model.grid.dimming import SILENT
from app.model.grid.grid_limits import CURTAILMENT, DIMMING, GridLimit
from app.model.results import REASON_TEXT, Load, Reason, Session
from app.model.site.settings import Site
from app.model.slots import to_datetime
from app.service.live.summary import Summary

STEP_KW = 0.7
"""One amp on three phases: a limit with less than this left is full."""
AT_THE_PEAK_SHARE = 0.02
"""A load within this share of the billed peak counts as being at the peak."""
FOR_THE_PEAK = "Waiting, so as not to raise the billed peak; there is time to finish."


def reason_text(site: Site, summary: Summary, session: Session) -> str:
    if session.reason == Reason.WAITING_FOR_PRICE and _is_at_the_peak(site, summary):
        return FOR_THE_PEAK
    loads = (
        _loads_above(site, summary, session) if session.reason == Reason.WAITING_FOR_ROOM else []
    )
    if not loads:
        return REASON_TEXT[session.reason]
    load = min(loads, key=lambda load: _headroom_kw(site, load))
    limit = f"the limit of {load.limit:g} {load.unit} on {load.name}"
    if grid_limit := grid_limit_on(site, load, summary.at_s):
        limit = _describe(site, grid_limit, load, summary.at_s)
    elif load.cars > 0:
        return REASON_TEXT[session.reason]
    cause = _cause(summary, load)
    return f"Held by {limit}: {cause}." if cause else f"Held by {limit}."


def _is_at_the_peak(site: Site, summary: Summary) -> bool:
    total_kw = summary.power_kw + sum(
        meter.load_kw - meter.solar_kw for meter in summary.meters[:1]
    )
    return (
        bool(site.peak_charges)
        and abs(total_kw - summary.peak_kw) < AT_THE_PEAK_SHARE * summary.peak_kw
    )


def _describe(site: Site, grid_limit: GridLimit, load: Load, at_s: float) -> str:
    figure = f"{load.limit:g} {load.unit}"
    if grid_limit.source == CURTAILMENT:
        text = f"the curtailment of {load.name} to {figure}"
    elif (grid_limit.source, grid_limit.id) == (DIMMING, SILENT):
        text = f"the safe limit of {figure}, since the grid operator's signal is missing"
    else:
        text = f"the grid operator's limit of {figure} on {load.name}"
    if grid_limit.end is None:
        return text
    now, end = (time.astimezone(site.zone) for time in (to_datetime(at_s), grid_limit.end))
    until = f"{end:%H:%M}" if end.date() == now.date() else f"{end.day} {end:%b %H:%M}"
    return f"{text}, until {until}"


def grid_limit_on(site: Site, load: Load, at_s: float) -> GridLimit | None:
    """Return the grid limit that sets this load's limit; of several, the one that ends last."""
    matching = [
        grid_limit
        for grid_limit in site.grid_limits
        if (grid_limit.circuit, grid_limit.scope) == (load.circuit, load.scope)
        and load.phase != "imbalance"
        and (grid_limit.limit_a if load.phase else grid_limit.limit_kw) == load.limit
        and grid_limit.holds(at_s)
    ]
    return max(matching, key=lambda grid_limit: grid_limit.end_s, default=None)


def grid_limit_holding(site: Site, summary: Summary, session: Session) -> GridLimit | None:
    """Return the grid limit that makes this car wait, or charge more slowly than it could."""
    if not (loads := _loads_above(site, summary, session)):
        return None
    load = min(loads, key=lambda load: _headroom_kw(site, load))
    is_slowed = 0 < session.power_kw < session.max_power_kw - STEP_KW
    is_slowed &= _headroom_kw(site, load) < STEP_KW and session.reason not in OF_THE_CAR
    is_held = is_slowed or session.reason == Reason.WAITING_FOR_ROOM
    return grid_limit_on(site, load, summary.at_s) if is_held else None


def _headroom_kw(site: Site, load: Load) -> float:
    return (load.limit - load.burden) * _kw_per_unit(site, load)


def _loads_above(site: Site, summary: Summary, session: Session) -> list[Load]:
    """Return the loads on the limits above a car. An unwired charger may be under any of them."""
    charger = wiring_of(site).charger(session.charger_id)
    if charger is None or charger.circuit is None:
        return list(summary.loads)
    circuits, phases = (None, *site.feeders(charger.circuit)), (None, "imbalance", *charger.phases)
    return [
        load
        for load in summary.loads
        if load.circuit in circuits and (load.phase in phases or load.circuit != charger.circuit)
    ]


def _kw_per_unit(site: Site, load: Load) -> float:
    circuit = site.circuit(load.circuit)
    return circuit.voltage_v / 1000 if load.phase and circuit and circuit.voltage_v else 1


def _cause(summary: Summary, load: Load) -> str | None:
    if not load.limit:
        return None
    if load.cars > 0:
        return "more urgent cars go first"
    if load.scope == "controllable":
        return None
    if "stale_meter" in summary.degraded:
        return "a meter gives no usable reading, so capacity is kept for the building"
    if "doubtful_reading" in summary.degraded:
        return "a meter's last reading was very high"
    if load.building > 0:
        return f"the building draws {load.building:.1f} {load.unit}"
    if "silent_charger" in summary.degraded:
        return "capacity is kept for a charger that is offline"
    return "what is free is less than this charger's lowest current"
