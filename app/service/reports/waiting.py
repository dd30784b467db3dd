"""Why a car waits, down to the limit that holds it and what has used that limit up."""

from app.control.limits.wiring import wiring_of
from app.model.results import REASON_TEXT, Load, Reason, Session
from app.model.site import Curtailment, Site
from app.model.slots import SLOT_S, slot_of, to_datetime
from app.service.summary import Summary

FOR_THE_PEAK = "Waiting, so as not to raise the billed peak; there is time to finish."


def reason_text(site: Site, summary: Summary, session: Session) -> str:
    if session.reason == Reason.WAITING_FOR_PRICE and _is_at_the_peak(site, summary):
        return FOR_THE_PEAK
    loads = (
        _loads_above(site, summary, session) if session.reason == Reason.WAITING_FOR_ROOM else []
    )
    if not loads:
        return REASON_TEXT[session.reason]
    load = min(loads, key=lambda load: (load.limit - load.burden) * _kw_per_unit(site, load))
    limit = f"the limit of {load.limit:g} {load.unit} on {load.name}"
    if cut := curtailment_on(site, load, summary.at_s):
        now, end = (time.astimezone(site.zone) for time in (to_datetime(summary.at_s), cut.end))
        until = f"{end:%H:%M}" if end.date() == now.date() else f"{end.day} {end:%b %H:%M}"
        limit = f"the curtailment of {load.name} to {load.limit:g} {load.unit}, until {until}"
    elif load.cars > 0:
        return REASON_TEXT[session.reason]
    cause = _cause(summary, load)
    return f"Held by {limit}: {cause}." if cause else f"Held by {limit}."


def _is_at_the_peak(site: Site, summary: Summary) -> bool:
    total_kw = summary.power_kw + sum(
        meter.load_kw - meter.solar_kw for meter in summary.meters[:1]
    )
    return bool(site.peak_charges) and abs(total_kw - summary.peak_kw) < 0.02 * summary.peak_kw


def curtailment_on(site: Site, load: Load, at_s: float) -> Curtailment | None:
    """The one that sets this limit; of several, the one that ends last."""
    start_s = slot_of(at_s) * SLOT_S
    cuts = [
        cut
        for cut in site.curtailments
        if cut.circuit == load.circuit
        and load.phase != "imbalance"
        and (cut.limit_a if load.phase else cut.limit_kw) == load.limit
        and cut.start.timestamp() < start_s + SLOT_S
        and cut.end.timestamp() > start_s
    ]
    return max(cuts, key=lambda cut: cut.end, default=None)


def _loads_above(site: Site, summary: Summary, session: Session) -> list[Load]:
    """A charger that is not declared, or is on no circuit, may be under any of them."""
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
    if "stale_meter" in summary.degraded:
        return "a meter is not reporting, so capacity is kept for the building"
    if "doubtful_reading" in summary.degraded:
        return "a meter's last reading was very high"
    if load.building > 0:
        return f"the building draws {load.building:.1f} {load.unit}"
    if "silent_charger" in summary.degraded:
        return "capacity is kept for a charger that is out of touch"
    return "what is free is less than this charger's lowest current"
