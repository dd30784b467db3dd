"""The grid operator's dimming signal (section 14a): setting up its input, and applying values."""

from sqlalchemy import Connection

from app.model.errors import InputError
from app.model.grid.dimming import FLOOR_KW, Dimming, floor_kw
from app.model.grid.grid_limits import DIMMING, GridLimit
from app.model.ocpp.stations import charger_of
from app.model.site.settings import Site
from app.service.actions import mqtt
from app.service.actions.grid import grid_limits
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries import jobs
from app.store.postgres.queries.grid import dimming
from app.store.postgres.queries.ocpp import stations
from app.store.postgres.queries.site import sites


def devices(conn: Connection, site_id: str, site: Site) -> int:
    """Count the chargers and batteries that the law lets the grid operator dim."""
    connectors = {
        charger_of(row.id, int(number))
        for row in stations.read(conn, site_id)
        for number in row.connectors
        if number != "0"
    }
    rated_kw = [charger.kw_per_a * charger.max_current_a for charger in site.chargers]
    rated_kw += [b.max_charge_kw for b in site.batteries if b.charges_from_grid]
    undeclared = connectors - {charger.id for charger in site.chargers}
    return sum(kw > FLOOR_KW for kw in rated_kw) + len(undeclared)


def connect(service: Service, site_id: str, settings: Dimming, password: str | None) -> None:
    """Add or replace the input. The safe limit holds until its first value."""
    with lock_site(service, site_id) as locked:
        if settings.topic:
            mqtt.required(locked.conn, site_id)
        settings = settings.with_figures(floor_kw(devices(locked.conn, site_id, locked.site)))
        as_json, state = settings.model_dump_json(), {"added_s": locked.now_s}
        jobs.put(locked.conn, site_id, dimming.KIND, dimming.NAME, as_json, password, state=state)
        fallback_kw = min(settings.limit_kw or 0, settings.safe_kw or 0)
        _put(locked, [settings.safe_limit], fallback_kw)


def disconnect(service: Service, site_id: str) -> None:
    """Remove the input, and lift its limits."""
    with lock_site(service, site_id) as locked:
        if not jobs.remove(locked.conn, site_id, dimming.KIND, dimming.NAME):
            raise _no_input()
        _put(locked, [], None)


def _put(locked: LockedSite, limits: list[GridLimit], fallback_kw: float | None) -> None:
    grid = locked.site.grid.replacing(DIMMING, limits)
    locked.set_grid(grid.model_copy(update={"fallback_kw": fallback_kw}))
    locked.decide("settings")


def push(service: Service, site_id: str, value: object) -> None:
    """Take a fresh value for an input of the kind `pushed`: a contact's state, or watts.

    It may be a boolean, a number, or text such as `ON` or `4200`. Push it again within the input's
    `timeout_s` even if it is the same; that costs no decision. A value that is unclear raises
    `InputError`, is shown as the input's error, and does not count as a sign of life.
    """
    with service.db.begin() as conn:
        if (row := dimming.of_site(conn, site_id)) is None:
            raise _no_input()
    if row.dimming.kind != "pushed":
        raise ConflictError("kind", f"the input is read over {row.dimming.kind}, and not pushed")
    try:
        take(service, row, value)
    except InputError as error:
        with service.db.begin() as conn:
            dimming.note_refusal(conn, site_id, str(error))
        raise


def take(service: Service, row: dimming.DimmingRow, value: object) -> None:
    """Put a value in force. Only one that changes the limit waits for the site's lock."""
    site_id, limits = row.job.site_id, row.dimming.limits_for(value)
    with service.db.begin() as conn:
        if not _is_current(conn, row) or (stored := sites.read(conn, site_id)) is None:
            return
        dimming.note_value(conn, site_id, service.clock.now_s(conn))
    if stored.site.grid.of(DIMMING) != limits:
        with lock_site(service, site_id) as locked:
            if _is_current(locked.conn, row):
                grid_limits.replace_in(locked, DIMMING, limits)


def _is_current(conn: Connection, row: dimming.DimmingRow) -> bool:
    """Return whether the input is unchanged. A reading from a replaced one must not count."""
    found = dimming.of_site(conn, row.job.site_id)
    return found is not None and found.dimming == row.dimming


def check_silence(service: Service, site_id: str) -> float:
    """Apply the safe limit if the input is silent. Return the seconds until the next check."""
    with service.db.begin() as conn:
        row, now_s = dimming.of_site(conn, site_id), service.clock.now_s(conn)
        if row is None or not row.is_silent(now_s):
            return row.silent_s - now_s if row else 0
        stored = sites.read(conn, site_id)
    if stored and row.dimming.safe_limit not in stored.site.grid.limits:
        with lock_site(service, site_id) as locked:
            locked.decide("settings")  # every decision looks for silence
    return row.dimming.timeout_s


def _no_input() -> NotFoundError:
    return NotFoundError("dimming", "the site has no input for section 14a; set one up first")
