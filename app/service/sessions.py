"""Cars arrive, change their minds and leave."""

from collections.abc import Callable
from typing import Any

from app.control import views
from app.control.run import Run
from app.model.codec import decode
from app.model.errors import InputError
from app.model.events import MAX_STAY_S, Arrival, Departure, Edit
from app.model.results import Session
from app.model.site import Site
from app.model.slots import iso
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError, no_site
from app.service.logs import log
from app.service.turn import Turn, take_turn
from app.store import sessions, sites
from app.store.database import snapshot

MAX_CARS = 20_000


def arrive(
    service: Service, site_id: str, request: dict[str, Any], build: Callable[[Site], Arrival]
) -> Session:
    """`request` is what was posted; `build` turns it into an arrival under the site's settings."""
    with take_turn(service, site_id) as turn:
        arrival = build(turn.site)
        if known := sessions.read(turn.conn, site_id, arrival.session_id):
            if known.request != request:
                raise ConflictError("session_id", "already used for an arrival with other values")
            return _view(known, turn.run)
        _check_departure(arrival.departure_s, turn.now_s, turn.now_s)
        cars = turn.run.cars
        if len(cars) >= MAX_CARS and arrival.charger_id not in cars.charger_id:
            raise ConflictError("site", f"has {MAX_CARS:,} cars, which is the limit")
        sessions.add(turn.conn, site_id, arrival, turn.now_s, request)
        turn.decide("arrival", arrival)
        session = _after(turn, arrival.session_id)
    log.info("arrival", site=site_id, session=session.session_id, kwh=session.promised_kwh)
    return session


def depart(service: Service, site_id: str, session_id: str, only_charger: str | None) -> Session:
    with take_turn(service, site_id) as turn:
        row = _found(sessions.read(turn.conn, site_id, session_id), session_id, only_charger)
        if row.departed:
            return _view(row, turn.run)
        # Also for a session that has closed by itself: its twin in a shadow may still be open.
        sessions.mark_departed(turn.conn, site_id, session_id)
        turn.decide("departure", Departure(session_id))
        session = _after(turn, session_id)
    log.info("departure", site=site_id, session=session_id, kwh=session.delivered_kwh)
    return session


def edit(service: Service, site_id: str, change: Edit) -> Session:
    with take_turn(service, site_id) as turn:
        row = _found(sessions.read(turn.conn, site_id, change.session_id), change.session_id, None)
        if row.record:
            raise ConflictError("session_id", f"the session has closed ({row.record.closed_by})")
        session = _view(row, turn.run)
        if change.departure_s is not None and change.departure_s != session.departure_s:
            _check_departure(change.departure_s, session.arrival_s, turn.now_s)
        if change.max_power_kw is not None and change.max_power_kw < session.min_power_kw:
            raise InputError("max_power_kw", f"is below the minimum of {session.min_power_kw} kW")
        turn.decide("edit", change)
        return _after(turn, change.session_id)


def get(service: Service, site_id: str, session_id: str, only_charger: str | None) -> Session:
    with snapshot(service.db) as conn:
        site = sites.read(conn, site_id)
        row = sessions.read(conn, site_id, session_id)
    if site is None:
        raise no_site(site_id)
    return _view(_found(row, session_id, only_charger), decode(site.checkpoint, Run))


def page(
    service: Service,
    site_id: str,
    state: sessions.State,
    charger_id: str | None,
    after: int,
    limit: int,
) -> tuple[list[Session], int | None]:
    """Sessions in order of arrival, and the `after` of the next page if there is one."""
    with snapshot(service.db) as conn:
        site = sites.read(conn, site_id)
        rows = sessions.page(conn, site_id, state, charger_id, after, limit + 1)
    if site is None:
        raise no_site(site_id)
    running = {s.session_id: s for s in views.sessions(decode(site.checkpoint, Run))}
    found = [row.record or running[row.id] for row in rows[:limit]]
    return found, rows[limit - 1].number if len(rows) > limit else None


def number_of(service: Service, site_id: str, session_id: str) -> int:
    """The `after` of the page that follows the session."""
    with service.db.begin() as conn:
        row = sessions.read(conn, site_id, session_id)
    if row is None:
        raise InputError("cursor", "is no `next` of this site, or is too old; start again")
    return row.number


def _check_departure(departure_s: float, arrival_s: float, now_s: float) -> None:
    if departure_s <= now_s:
        raise InputError("departure", f"is not in the future; it is now {iso(now_s)}")
    if departure_s - arrival_s > MAX_STAY_S:
        raise InputError("departure", f"a stay lasts at most {MAX_STAY_S // 86_400} days")


def _found(
    row: sessions.SessionRow | None, session_id: str, only_charger: str | None
) -> sessions.SessionRow:
    if row is None or only_charger not in (None, row.charger_id):
        raise NotFoundError("session_id", f"there is no session {session_id!r}")
    return row


def _view(row: sessions.SessionRow, run: Run) -> Session:
    session = row.record or views.session(run, row.id)
    assert session, "a session that has not closed is in the checkpoint"
    return session


def _after(turn: Turn, session_id: str) -> Session:
    return views.session(turn.run, session_id) or _view(
        _found(sessions.read(turn.conn, turn.row.id, session_id), session_id, None), turn.run
    )
