"""An energy reading that comes after its session has closed."""

from msgspec.structs import replace

from app.control.limits.wiring import wiring_of
from app.control.metering.accounting import Ledger
from app.control.metering.car_readings import max_possible_kw
from app.control.metering.counter import SLACK_S, Count, Counter
from app.control.metering.learning import DISOBEDIENT_SHARE
from app.control.metering.loans import EXCESS_KWH
from app.model.results import Reason, Session
from app.service.actions.charging import past_sessions
from app.service.write_path import LockedSite
from app.store.postgres.queries.charging import draws, sessions
from app.store.postgres.queries.charging.sessions import Register
from app.store.postgres.queries.history import ledger
from app.store.postgres.tables import LIVE


def correct(locked: LockedSite, session_id: str, at_s: float, shown_kwh: float) -> bool:
    """Correct the session's record and the site's totals. Return whether its energy changed."""
    conn, site_id = locked.conn, locked.row.id
    row = sessions.read(conn, site_id, session_id)
    assert row and row.record
    old, closed_s = row.record, row.record.closed_s or locked.now_s
    last = row.register or Register(old.arrival_s, 0, 0)
    if at_s < last.at_s:
        return False
    charger = wiring_of(locked.site).charger(old.charger_id)
    believed = Count(last.at_s, last.shown_kwh, last.total_kwh)
    counter = Counter(old.arrival_s, max_possible_kw(old.max_power_kw, charger), believed)
    verdict = counter.judge(min(at_s, max(closed_s, last.at_s)), shown_kwh, old.delivered_kwh)
    # No later reading may come to confirm it, so only a plausible one counts.
    if verdict.candidate or verdict.total_kwh is None:
        return False
    total_kwh = verdict.total_kwh

    # A reading from before the car stopped drawing only bounds what it had in the end.
    end_s = min(_full_power_end_s(old) + old.delay_s, closed_s) if old.delivered_kwh else closed_s
    bound_kwh = total_kwh + old.max_power_kw * max(end_s - at_s, 0) / 3600
    delivered_kwh = min(max(old.delivered_kwh, total_kwh), bound_kwh)
    is_full = old.reason == Reason.CAR_FULL and delivered_kwh > 0
    due_kwh = old.energy_kwh + old.refill_kwh
    short_kwh = 0 if is_full or "energy_kwh" in old.estimated else max(due_kwh - delivered_kwh, 0)
    new = replace(old, delivered_kwh=delivered_kwh, short_kwh=short_kwh)
    # Adjust the delay too, so that the record still says when the car last drew.
    new = replace(new, delay_s=max(end_s - _full_power_end_s(new), 0) if delivered_kwh else 0)
    register = Register(at_s, shown_kwh, total_kwh)
    if abs(delivered_kwh - old.delivered_kwh) < past_sessions.ROUNDING_KWH:
        sessions.close(conn, site_id, [old], {session_id: register})
        return False

    book = Ledger()
    start_s = last.at_s if last.at_s < end_s else old.arrival_s
    book.correct(session_id, delivered_kwh - old.delivered_kwh, start_s, end_s)
    sessions.close(conn, site_id, [new], {session_id: register})
    ledger.record(conn, site_id, LIVE, (locked.slot, locked.slot), book.usage(), [new])
    draws.add(conn, site_id, book.draws)
    return True


def correct_loan(locked: LockedSite, session_id: str, at_s: float, shown_kwh: float) -> bool:
    """Apply a charger's final reading of what its car lent. Return whether that changed anything.

    A reading from before the session's end is ignored, and so is one that is implausibly high.
    """
    row = sessions.read(locked.conn, locked.row.id, session_id)
    assert row and row.record
    is_last = at_s >= (row.record.closed_s or at_s) - SLACK_S
    is_plausible = (
        row.record.lent_kwh > 0
        and shown_kwh <= DISOBEDIENT_SHARE * row.record.lent_kwh + EXCESS_KWH
    )
    return is_last and is_plausible and past_sessions.rebook_loan(locked, row, shown_kwh)


def _full_power_end_s(session: Session) -> float:
    """Return when the session would have finished, had it charged at full power from arrival."""
    return session.arrival_s + 3600 * session.delivered_kwh / session.max_power_kw
