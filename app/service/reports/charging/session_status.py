"""What an open session's charger has accepted, and why its car is waiting."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from redis import RedisError
from sqlalchemy import Connection

from app.model.charging.polls import PollBook, PollRecord, updated
from app.model.codec import decode
from app.model.results import Session
from app.service.context import Service
from app.service.live import present
from app.service.reports.charging import waiting
from app.store.postgres.database import snapshot
from app.store.postgres.queries.charging import polls
from app.store.postgres.queries.site import sites


class SessionStatus(NamedTuple):
    accepted_kw: float | None
    reason_text: str


def of_sessions(
    service: Service, site_id: str, found: Sequence[Session]
) -> dict[str, SessionStatus]:
    """Return the status of each open session, by session id."""
    if not (running := [session for session in found if session.closed_s is None]):
        return {}
    with snapshot(service.db) as conn:
        if (row := sites.read(conn, site_id)) is None:
            return {}
        now_s, records = service.clock.now_s(conn), latest_records(service, conn, row)
    site, summary = row.site, present.summary_of(row, present.checkpoint_of(service, row))

    def status(session: Session) -> SessionStatus:
        record = records.get(session.charger_id)
        accepted_kw = record.power_kw if record and record.valid_until_s > now_s else None
        return SessionStatus(accepted_kw, waiting.reason_text(site, summary, session))

    return {session.session_id: status(session) for session in running}


def latest_records(service: Service, conn: Connection, row: sites.SiteRow) -> dict[str, PollRecord]:
    """Return what each charger last fetched or accepted. Takes no lock, and changes nothing."""
    latest = list(polls.peek(conn, row.id).items())
    with suppress(RedisError):
        latest += service.live.polls(row.id).records.items()
    return updated(decode(row.polls, PollBook).records, latest)
