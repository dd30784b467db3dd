"""Cars arrive, change their minds and leave."""

import uuid

from msgspec import Struct, convert, field, to_builtins

from app.control import readout
from app.control.state.checkpoint import Checkpoint
from app.model.codec import decode
from app.model.errors import InputError
from app.model.events import MAX_STAY_S, Arrival, Departure, Edit
from app.model.results import Session
from app.model.site import Site
from app.model.slots import iso
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError, no_site
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.database import snapshot
from app.store.postgres.queries import sessions, sites

MAX_CARS = 20_000


class ArrivalRequest(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """As it was posted. It is stored, to tell a retry from a clash of ids."""

    session_id: str | None = None
    charger_id: str
    departure_s: float = field(name="departure")
    energy_kwh: float | None = None
    battery_kwh: float | None = None
    soc_percent: float | None = None
    target_soc_percent: float | None = None
    max_power_kw: float
    min_power_kw: float = 0
    never_pause: bool = False
    charge_now: bool = False


def arrive(service: Service, site_id: str, request: ArrivalRequest) -> Session:
    with lock_site(service, site_id) as locked:
        arrival = _arrival(locked.site, request)
        if known := sessions.read(locked.conn, site_id, arrival.session_id):
            if convert(known.request, ArrivalRequest) != request:
                raise ConflictError("session_id", "already used for an arrival with other values")
            return _view(known, locked.checkpoint)
        _check_departure(arrival.departure_s, locked.now_s, locked.now_s)
        cars = locked.checkpoint.cars
        if len(cars) >= MAX_CARS and arrival.charger_id not in cars.charger_id:
            raise ConflictError("site", f"has {MAX_CARS:,} cars, which is the limit")
        sessions.add(locked.conn, site_id, arrival, locked.now_s, to_builtins(request))
        locked.decide("arrival", arrival)
        session = _after(locked, arrival.session_id)
    log.info("arrival", site=site_id, session=session.session_id, kwh=session.promised_kwh)
    return session


def _arrival(site: Site, request: ArrivalRequest) -> Arrival:
    energy_kwh = request.energy_kwh
    if energy_kwh is None:
        target = 100 if request.target_soc_percent is None else request.target_soc_percent
        share = max(0, target - (request.soc_percent or 0)) / 100
        energy_kwh = share * (request.battery_kwh or 0) / site.efficiency
    return Arrival(
        session_id=request.session_id or str(uuid.uuid4()),
        charger_id=request.charger_id,
        departure_s=request.departure_s,
        energy_kwh=energy_kwh,
        max_power_kw=request.max_power_kw,
        min_power_kw=request.min_power_kw,
        never_pause=request.never_pause,
        charge_now=request.charge_now,
    )


def depart(service: Service, site_id: str, session_id: str, only_charger: str | None) -> Session:
    with lock_site(service, site_id) as locked:
        row = _found(sessions.read(locked.conn, site_id, session_id), session_id, only_charger)
        if row.departed:
            return _view(row, locked.checkpoint)
        # Also for a session that has closed by itself: its twin in a shadow may still be open.
        sessions.mark_departed(locked.conn, site_id, session_id)
        locked.decide("departure", Departure(session_id))
        session = _after(locked, session_id)
    log.info("departure", site=site_id, session=session_id, kwh=session.delivered_kwh)
    return session


def edit(service: Service, site_id: str, change: Edit) -> Session:
    with lock_site(service, site_id) as locked:
        row = _found(
            sessions.read(locked.conn, site_id, change.session_id), change.session_id, None
        )
        if row.record:
            raise ConflictError("session_id", f"the session has closed ({row.record.closed_by})")
        session = _view(row, locked.checkpoint)
        if change.departure_s is not None and change.departure_s != session.departure_s:
            _check_departure(change.departure_s, session.arrival_s, locked.now_s)
        if change.max_power_kw is not None and change.max_power_kw < session.min_power_kw:
            raise InputError("max_power_kw", f"is below the minimum of {session.min_power_kw} kW")
        locked.decide("edit", change)
        return _after(locked, change.session_id)


def get(service: Service, site_id: str, session_id: str, only_charger: str | None) -> Session:
    with snapshot(service.db) as conn:
        site = sites.read(conn, site_id)
        row = sessions.read(conn, site_id, session_id)
    if site is None:
        raise no_site(site_id)
    return _view(_found(row, session_id, only_charger), decode(site.checkpoint, Checkpoint))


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
    running = {s.session_id: s for s in readout.sessions(decode(site.checkpoint, Checkpoint))}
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


def _view(row: sessions.SessionRow, checkpoint: Checkpoint) -> Session:
    session = row.record or readout.session(checkpoint, row.id)
    assert session, "a session that has not closed is in the checkpoint"
    return session


def _after(locked: LockedSite, session_id: str) -> Session:
    return readout.session(locked.checkpoint, session_id) or _view(
        _found(sessions.read(locked.conn, locked.row.id, session_id), session_id, None),
        locked.checkpoint,
    )
