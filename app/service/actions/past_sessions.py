"""A session that began and ended while its charger was out of touch."""

from app.control.metering.accounting import Ledger
from app.model.events import MAY_BE_UNSTATED
from app.model.requests import ArrivalRequest
from app.model.results import Reason, Session
from app.service.write_path import LockedSite
from app.store.postgres.queries import draws, ledger, sessions
from app.store.postgres.tables import LIVE


def book(
    locked: LockedSite, request: ArrivalRequest, stay_s: tuple[float, float], energy_kwh: float
) -> None:
    """Its energy is spread evenly over its stay, since nothing says when it flowed."""
    assert request.session_id and request.max_power_kw
    conn, site_id, (arrival_s, departure_s) = locked.conn, locked.row.id, stay_s
    session = Session(
        session_id=request.session_id,
        charger_id=request.charger_id,
        arrival_s=arrival_s,
        departure_s=departure_s,
        energy_kwh=energy_kwh,
        max_power_kw=request.max_power_kw,
        min_power_kw=0,
        never_pause=False,
        charge_now=False,
        promised_kwh=0,
        promise_limited_by=None,
        at_risk_kwh=0,
        delivered_kwh=energy_kwh,
        short_kwh=0,
        power_kw=0,
        reason=Reason.LEFT,
        planned_start_s=None,
        pauses=0,
        delay_s=0,
        closed_s=departure_s,
        closed_by="departure",
        estimated=MAY_BE_UNSTATED,
        is_metered=True,
    )
    energy = Ledger()
    energy.correct(session.session_id, energy_kwh, arrival_s, departure_s)
    sessions.add(conn, site_id, session.session_id, request, arrival_s)
    sessions.close(conn, site_id, [session], {})
    ledger.record(conn, site_id, LIVE, (locked.slot, locked.slot), energy.usage(), [session])
    draws.add(conn, site_id, energy.draws)
    locked.learn_from([session])
