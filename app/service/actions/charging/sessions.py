"""Charging sessions: arrivals, edits, departures and listing."""

import uuid

from msgspec import convert
from msgspec.structs import replace

from app.control import readout
from app.control.requests import after_last_visit, arrival_of, with_estimate, with_target_of
from app.control.state.checkpoint import Checkpoint
from app.model.charging.requests import ArrivalRequest
from app.model.errors import InputError
from app.model.events import MAX_STAY_S, Arrival, Departure, Edit
from app.model.results import Session
from app.model.slots import iso
from app.service.actions.charging import bookings
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError, no_site
from app.service.live import present
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.database import snapshot
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.drivers import cards, drivers
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.site import sites
from app.store.postgres.tables import LIVE

MAX_CARS = 20_000


def arrive(service: Service, site_id: str, request: ArrivalRequest) -> Session:
    """Open a session. Repeating a request with the same `session_id` returns the same session."""
    session_id = request.session_id or str(uuid.uuid4())
    with lock_site(service, site_id) as locked:
        if known := sessions.read(locked.conn, site_id, session_id):
            stored = replace(convert(known.request, ArrivalRequest), may_pause=request.may_pause)
            is_same = stored == replace(request, driver_id=None)
            # Its driver may have been forgotten since.
            driver_id = request.driver_id and cards.driver_of(
                locked.conn, site_id, request.driver_id
            )
            if not is_same or known.driver_id not in (None, driver_id):
                raise ConflictError("session_id", "already used for an arrival with other values")
            return _view(known, locked.checkpoint)
        locked.decide("arrival", open_session(locked, session_id, request))
        session = _current(locked, session_id)
    log.info("arrival", site=site_id, session=session.session_id, kwh=session.promised_kwh)
    return session


def open_session(locked: LockedSite, session_id: str, request: ArrivalRequest) -> Arrival:
    """Store a new session, and return its event, which the caller must pass to the decision."""
    conn, site_id, cars = locked.conn, locked.row.id, locked.checkpoint.cars
    if request.departure_s is not None:
        _check_departure(request.departure_s, locked.now_s, locked.now_s)
    if len(cars) >= MAX_CARS and request.charger_id not in cars.charger_id:
        raise ConflictError("site", f"has {MAX_CARS:,} cars, which is the limit")
    if card := request.driver_id:
        request = replace(request, driver_id=cards.register(conn, site_id, [card])[card])
    last, earlier_kwh = _last_session(locked, request), 0.0
    sessions.add(conn, site_id, session_id, request, locked.now_s)
    booked = bookings.take_over(locked, session_id, request)
    request = booked or request
    if last:
        request, earlier_kwh = after_last_visit(request, last, locked.now_s)
    return replace(
        _arrival(locked, session_id, request), earlier_kwh=earlier_kwh, is_booked=bool(booked)
    )


def reopen_session(locked: LockedSite, old: Session, request: ArrivalRequest) -> Arrival:
    """Reopen a session that was closed by mistake. It keeps its energy and its request."""
    conn, site_id = locked.conn, locked.row.id
    sessions.reopen(conn, site_id, old.session_id)
    ledger.remove_outcome(conn, site_id, LIVE, old, locked.slot)
    drivers.remove_visit(conn, site_id, old.charger_id, old.arrival_s)
    has_departure = "departure" not in old.estimated and old.departure_s > locked.now_s
    request = replace(
        request,
        departure_s=old.departure_s if has_departure else None,
        energy_kwh=None if "energy_kwh" in old.estimated else old.energy_kwh,
        never_pause=old.never_pause,
        charge_now=old.charge_now,
        first_kwh=old.first_kwh,
        priority=old.priority,
        solar_only=old.solar_only,
        max_discharge_kw=old.max_discharge_kw,
        lend_kwh=old.lend_kwh,
    )
    arrival = _arrival(locked, old.session_id, with_target_of(old, request))
    return replace(
        arrival,
        since_s=old.arrival_s,
        resumed_kwh=old.delivered_kwh,
        resumed_lent_kwh=old.lent_kwh,
        resumed_refill_kwh=old.refill_kwh,
        lending_range=old.lending_range,
        lending_stop=old.lending_stop,
    )


def _arrival(locked: LockedSite, session_id: str, request: ArrivalRequest) -> Arrival:
    driver = drivers.settings(locked.conn, locked.row.id, request.driver_id)
    past = drivers.past(locked.conn, locked.row.id, request.charger_id, request.driver_id)
    return arrival_of(locked.site, session_id, request, driver, past, locked.now_s)


def _last_session(locked: LockedSite, request: ArrivalRequest) -> Session | None:
    """Return the driver's last session, unless it is another car that is still plugged in."""
    if request.driver_id is None:
        return None
    row = sessions.latest_of_driver(locked.conn, locked.row.id, request.driver_id)
    if row and row.record is None and (row.departed or row.charger_id == request.charger_id):
        return readout.session(locked.checkpoint, row.id)
    return row.record if row else None


def depart(service: Service, site_id: str, session_id: str, only_charger: str | None) -> Session:
    """Close a session. `only_charger` is the charger that the caller's key is limited to."""
    with lock_site(service, site_id) as locked:
        row = _visible(sessions.read(locked.conn, site_id, session_id), session_id, only_charger)
        if row.departed:
            return _view(row, locked.checkpoint)
        # Also for a session that has closed by itself: its copy in a shadow may still be open.
        sessions.mark_departed(locked.conn, site_id, session_id)
        locked.decide("departure", Departure(session_id))
        session = _current(locked, session_id)
    log.info("departure", site=site_id, session=session_id, kwh=session.delivered_kwh)
    return session


def edit(service: Service, site_id: str, change: Edit) -> Session:
    with lock_site(service, site_id) as locked:
        locked.decide("edit", checked_edit(locked, change))
        return _current(locked, change.session_id)


def checked_edit(locked: LockedSite, change: Edit) -> Edit:
    """Check an edit, and return it with updated estimates, as an event for the decision."""
    conn, site_id, cars = locked.conn, locked.row.id, locked.checkpoint.cars
    row = _visible(sessions.read(conn, site_id, change.session_id), change.session_id, None)
    if row.record:
        raise ConflictError("session_id", f"the session has closed ({row.record.closed_by})")
    session = _view(row, locked.checkpoint)
    if change.departure_s is not None and change.departure_s != session.departure_s:
        _check_departure(change.departure_s, session.arrival_s, locked.now_s)
    if change.max_power_kw is not None and change.max_power_kw < session.min_power_kw:
        raise InputError("max_power_kw", f"is below the minimum of {session.min_power_kw} kW")
    past = drivers.past(conn, site_id, row.charger_id, row.driver_id)
    is_capped = cars.asked.is_capped[cars.session_id.index(row.id)]
    return with_estimate(locked.site, change, session, is_capped, past)


def get(service: Service, site_id: str, session_id: str, only_charger: str | None) -> Session:
    with snapshot(service.db) as conn:
        site = sites.read(conn, site_id)
        row = sessions.read(conn, site_id, session_id)
    if site is None:
        raise no_site(site_id)
    return _view(_visible(row, session_id, only_charger), present.checkpoint_of(service, site))


def page(
    service: Service,
    site_id: str,
    which: sessions.Selection,
    after: int,
    limit: int,
) -> tuple[list[Session], int | None]:
    """Return a page of sessions in order of arrival, and the `after` of the next page if any."""
    with snapshot(service.db) as conn:
        site = sites.read(conn, site_id)
        rows = sessions.page(conn, site_id, which, after, limit + 1)
    if site is None:
        raise no_site(site_id)
    found = views(rows[:limit], present.checkpoint_of(service, site))
    return found, rows[limit - 1].number if len(rows) > limit else None


def number_of(service: Service, site_id: str, session_id: str) -> int:
    """Return the `after` of the page that follows this session."""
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


def _visible(
    row: sessions.SessionRow | None, session_id: str, only_charger: str | None
) -> sessions.SessionRow:
    """Return the row, or raise if there is none or it is of another charger than the key's."""
    if row is None or only_charger not in (None, row.charger_id):
        raise NotFoundError("session_id", f"there is no session {session_id!r}")
    return row


def views(rows: list[sessions.SessionRow], checkpoint: Checkpoint) -> list[Session]:
    """Return closed sessions as they were recorded, and open ones as the checkpoint has them."""
    running = {session.session_id: session for session in readout.sessions(checkpoint)}
    return [replace(row.record or running[row.id], driver_id=row.driver_id) for row in rows]


def _view(row: sessions.SessionRow, checkpoint: Checkpoint) -> Session:
    session = row.record or readout.session(checkpoint, row.id)
    assert session, "a session that has not closed is in the checkpoint"
    return replace(session, driver_id=row.driver_id)


def _current(locked: LockedSite, session_id: str) -> Session:
    row = _visible(sessions.read(locked.conn, locked.row.id, session_id), session_id, None)
    return _view(row, locked.checkpoint)
