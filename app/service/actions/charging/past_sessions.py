"""Closed sessions: recording one that was reported late, and correcting one's end and energy."""

from msgspec.structs import replace

from app.control.metering.accounting import Ledger
from app.model.charging.requests import ArrivalRequest
from app.model.events import MAY_BE_UNSTATED
from app.model.results import SHORT_KWH, Reason, Session
from app.model.slots import SLOT_S, slot_of
from app.service.write_path import LockedSite
from app.store.postgres.queries.charging import draws, loans, sessions
from app.store.postgres.queries.charging.sessions import Register, SessionRow
from app.store.postgres.queries.drivers import drivers
from app.store.postgres.queries.history import ledger
from app.store.postgres.tables import LIVE

ROUNDING_KWH = 1e-6
MIN_SCHEDULED_SHARE = 0.5
"""Setpoints that explain less of a session's energy than this do not tell when it flowed."""


def add(locked: LockedSite, request: ArrivalRequest, stay_s: tuple[float, float]) -> None:
    """Store a session that ended before it was reported. `rebook` then gives it its energy."""
    assert request.session_id and request.max_power_kw
    conn, site_id, (arrival_s, departure_s) = locked.conn, locked.row.id, stay_s
    session = Session(
        session_id=request.session_id,
        charger_id=request.charger_id,
        arrival_s=arrival_s,
        departure_s=departure_s,
        energy_kwh=0,
        max_power_kw=request.max_power_kw,
        min_power_kw=0,
        never_pause=False,
        charge_now=False,
        promised_kwh=0,
        promise_limited_by=None,
        at_risk_kwh=0,
        delivered_kwh=0,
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
    sessions.add(conn, site_id, session.session_id, request, arrival_s)
    sessions.close(conn, site_id, [session], {})
    ledger.record(conn, site_id, LIVE, (locked.slot, locked.slot), [], [session])


def rebook(
    locked: LockedSite, row: SessionRow, end_s: float, energy_kwh: float, *, learn: bool
) -> None:
    """Correct a closed session's end and energy, in its record and in the site's totals.

    With `learn`, the corrected session is used to estimate later ones.
    """
    conn, site_id, old = locked.conn, locked.row.id, row.record
    assert old and old.closed_s is not None
    end_s = max(end_s, old.arrival_s)
    new = _with_energy(replace(old, closed_s=end_s), energy_kwh)
    span = range(slot_of(old.arrival_s - 1), slot_of(max(end_s, old.closed_s, locked.now_s)) + 1)
    booked = {slot: own.get(row.id, 0) for slot, own in draws.in_slots(conn, site_id, span)}
    read_s = row.register.at_s if row.register else old.arrival_s
    wanted = _by_slot(booked, new, read_s if read_s < end_s else old.arrival_s)
    change = Ledger()
    for slot in booked.keys() | wanted.keys():
        change_kwh = wanted.get(slot, 0) - booked.get(slot, 0)
        change.correct(row.id, change_kwh, slot * SLOT_S, (slot + 1) * SLOT_S)
    sessions.close(conn, site_id, [new], {row.id: Register(end_s, energy_kwh, energy_kwh)})
    ledger.remove_outcome(conn, site_id, LIVE, old, locked.slot)
    ledger.record(conn, site_id, LIVE, (locked.slot, locked.slot), change.usage(), [new])
    draws.add(conn, site_id, change.draws)
    drivers.remove_visit(conn, site_id, old.charger_id, old.arrival_s)
    if learn:
        locked.learn_from([new])


def rebook_loan(locked: LockedSite, row: SessionRow, lent_kwh: float) -> bool:
    """Correct the energy that a closed session lent, in the slots in which it was recorded.

    Returns False if that changes nothing.
    """
    conn, site_id, site, old = locked.conn, locked.row.id, locked.site, row.record
    assert old and old.closed_s is not None
    if abs(error_kwh := lent_kwh - old.lent_kwh) < ROUNDING_KWH:
        return False
    span = range(slot_of(old.arrival_s), slot_of(locked.now_s) + 1)
    booked, change = loans.in_slots(conn, site_id, span, [row.id]), Ledger()
    if (booked_kwh := sum(loan.lent_kwh for loan in booked)) > SHORT_KWH:
        for loan in booked:
            slot_s = loan.slot * SLOT_S, (loan.slot + 1) * SLOT_S
            change.correct_loan(site, row.id, error_kwh * loan.lent_kwh / booked_kwh, *slot_s)
    else:
        change.correct_loan(site, row.id, error_kwh, old.arrival_s, old.closed_s)
    refill_kwh = max(old.refill_kwh + error_kwh * site.refill_per_kwh_lent, 0)
    new = _with_energy(replace(old, lent_kwh=lent_kwh, refill_kwh=refill_kwh), old.delivered_kwh)
    sessions.close(conn, site_id, [new], {row.id: row.register} if row.register else {})
    ledger.record(conn, site_id, LIVE, (locked.slot, locked.slot), change.usage(), [new])
    loans.add(conn, site_id, site, change.loans)
    return True


def _with_energy(old: Session, energy_kwh: float) -> Session:
    """Return the session with this delivered energy, and the shortfall and reason that follow."""
    if "energy_kwh" in old.estimated:
        return replace(old, energy_kwh=energy_kwh, delivered_kwh=energy_kwh, is_metered=True)
    due_kwh = old.energy_kwh + old.refill_kwh
    short_kwh = 0 if old.reason == Reason.CAR_FULL else max(due_kwh - energy_kwh, 0)
    reason = Reason.LEFT_SHORT if short_kwh > SHORT_KWH else old.reason
    reason = Reason.LEFT if reason == Reason.LEFT_SHORT and short_kwh <= SHORT_KWH else reason
    return replace(
        old, delivered_kwh=energy_kwh, short_kwh=short_kwh, reason=reason, is_metered=True
    )


def _by_slot(booked: dict[int, float], session: Session, read_s: float) -> dict[int, float]:
    """Return the session's energy by slot.

    What was recorded up to its last reading is kept. The remainder follows the setpoints that it
    had until it left, or is spread evenly if it had none.
    """
    assert session.closed_s is not None
    kept = {slot: kwh for slot, kwh in booked.items() if slot < slot_of(read_s)}
    if sum(kept.values()) > session.delivered_kwh:
        kept, read_s = {}, session.arrival_s
    remaining_kwh, even = session.delivered_kwh - sum(kept.values()), Ledger()
    even.correct(session.session_id, 1, max(read_s, session.arrival_s), session.closed_s)
    weights = {slot: max(booked.get(slot, 0), 0) for slot in even.cars_kwh}
    if sum(weights.values()) < MIN_SCHEDULED_SHARE * remaining_kwh or not any(weights.values()):
        weights = even.cars_kwh
    total = sum(weights.values())
    return kept | {
        slot: kept.get(slot, 0) + remaining_kwh * own / total for slot, own in weights.items()
    }
