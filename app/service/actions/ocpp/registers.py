"""Settles a transaction's energy from its meter registers, and flags doubtful ones for review."""

from app.control.metering.counter import JITTER_KWH, SLACK_S
from app.model.ocpp.stations import FELL, NO_START, NO_STOP, TOO_FAST
from app.model.results import Session
from app.service.actions.charging import past_sessions
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.charging.sessions import SessionRow
from app.store.postgres.queries.ocpp import transactions
from app.store.postgres.queries.ocpp.transactions import TransactionRow

PROMPT_S = 60
"""A start or a stop that is reported this soon is taken to happen now."""
MAX_SESSION_KWH = 2000
"""No vehicle takes more, so registers that differ by more are not of the same meter."""
MAX_POWER_FACTOR = 2
"""Energy that needs more than this multiple of the session's maximum power is flagged."""


def settle(locked: LockedSite, row: TransactionRow) -> None:
    """Bring an ended transaction's session in line with its registers and its end."""
    stored = sessions.read(locked.conn, row.site_id, row.session_id or "")
    if not (stored and (record := stored.record) and row.end_s is not None):
        return
    energy_kwh, row.flag = _energy_kwh(row, stored, record)
    closed_s = record.closed_s or row.end_s
    end_s = row.end_s if abs(row.end_s - closed_s) > PROMPT_S else closed_s
    max_kwh = MAX_POWER_FACTOR * record.max_power_kw * (end_s - record.arrival_s + SLACK_S) / 3600
    if energy_kwh > max_kwh:
        row.flag = TOO_FAST
    if (end_s, round(energy_kwh, 6)) != (closed_s, round(record.delivered_kwh, 6)):
        past_sessions.rebook(locked, stored, end_s, energy_kwh, learn=row.flag is None)
    transactions.save(locked.conn, row)
    _settle_loan(locked, row, max_kwh)


def _settle_loan(locked: LockedSite, row: TransactionRow, max_kwh: float) -> None:
    """Correct what the car lent from the export registers, which a queued stop brings late."""
    if row.start_export_kwh is None or row.end_export_kwh is None:
        return
    lent_kwh = row.end_export_kwh - row.start_export_kwh
    stored = sessions.read(locked.conn, row.site_id, row.session_id or "")
    if stored and stored.record and 0 <= lent_kwh <= max_kwh:
        past_sessions.rebook_loan(locked, stored, lent_kwh)


def _energy_kwh(
    row: TransactionRow, stored: SessionRow, record: Session
) -> tuple[float, str | None]:
    """Return the energy to book, and the flag."""
    counted_kwh = stored.register.total_kwh if stored.register else 0
    if row.start_kwh is None:  # a transaction that was only inferred is not flagged
        return record.delivered_kwh, NO_START if row.ocpp_id or row.fingerprint else None
    if row.end_kwh is None:
        last_kwh = 0 if row.last_kwh is None else row.total_kwh(row.last_kwh)
        return max(counted_kwh, last_kwh) or record.delivered_kwh, NO_STOP
    total_kwh = row.total_kwh(row.end_kwh)
    if total_kwh < counted_kwh - JITTER_KWH or row.end_kwh == 0 < row.start_kwh:
        return counted_kwh or record.delivered_kwh, FELL
    if total_kwh > MAX_SESSION_KWH and counted_kwh:
        return record.delivered_kwh, TOO_FAST
    return total_kwh, None if row.has_start else NO_START


def page(
    service: Service, site_id: str, before: int, limit: int, *, flagged: bool, **known: str
) -> list[TransactionRow]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return transactions.page(conn, site_id, before, limit, flagged=flagged, **known)


def review(
    service: Service, site_id: str, number: int, energy_kwh: float | None, by: str
) -> TransactionRow:
    """Mark a transaction as checked, and correct its energy if `energy_kwh` is given."""
    with lock_site(service, site_id) as locked:
        if (row := transactions.latest(locked.conn, site_id, number=number)) is None:
            raise NotFoundError("number", f"there is no transaction {number}")
        if row.end_s is None:
            raise ConflictError("number", "the transaction has not ended")
        if energy_kwh is not None:
            stored = sessions.read(locked.conn, site_id, row.session_id or "")
            if not (stored and stored.record and stored.record.closed_s):
                raise ConflictError("energy_kwh", "the transaction has no closed session")
            past_sessions.rebook(locked, stored, stored.record.closed_s, energy_kwh, learn=False)
            locked.decide("edit")
        row.reviewed_by = by
        transactions.save(locked.conn, row)
    return row
