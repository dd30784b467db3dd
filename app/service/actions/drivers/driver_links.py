"""Drivers' web links: a charger's gives access to the car there now, a personal one to a driver."""

import hashlib
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import structs

from app.model.drivers.drivers import next_line
from app.model.events import Edit, Target
from app.service.actions.charging.sessions import checked_edit
from app.service.actions.keys import digest_of
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError, ForbiddenError, NotFoundError
from app.service.write_path import lock_site
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.drivers import cards, driver_links, drivers


class Link(NamedTuple):
    site_id: str
    charger_id: str
    token: str
    driver_id: str | None = None
    """The owner of a personal link. `charger_id` is then where their car is, or empty."""

    def mark(self, session_id: str) -> str:
        """Return a hash that tells one session from the next, and reveals nothing else about it."""
        return hashlib.blake2b(f"{self.token} {session_id}".encode(), digest_size=8).hexdigest()


def tokens(service: Service, site_id: str) -> dict[str, str]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return driver_links.tokens(conn, site_id)


def make(
    service: Service, site_id: str, charger_ids: Sequence[str] | None, *, replace: bool
) -> dict[str, str]:
    """Create links for chargers, and return their tokens. With `replace`, existing ones change.

    None means every charger that is declared, has had a car, or has a link.
    """
    with lock_site(service, site_id) as locked:
        old = driver_links.tokens(locked.conn, site_id)
        if charger_ids is None:
            declared = [charger.id for charger in locked.site.chargers]
            charger_ids = sorted({*declared, *old, *sessions.chargers_used(locked.conn, site_id)})
        new = {
            name: secrets.token_urlsafe(16) for name in charger_ids if replace or name not in old
        }
        driver_links.save(locked.conn, site_id, new)
        return {name: new.get(name) or old[name] for name in charger_ids}


def remove(service: Service, site_id: str, charger_id: str) -> None:
    with lock_site(service, site_id) as locked:
        driver_links.remove(locked.conn, site_id, charger_id)


def make_personal(service: Service, site_id: str, name: str) -> str:
    """Return a new token for a listed driver, in place of any earlier one."""
    token = secrets.token_urlsafe(16)
    with lock_site(service, site_id) as locked:
        driver_id = cards.driver_of(locked.conn, site_id, name)
        if not drivers.is_listed(locked.conn, site_id, driver_id):
            raise NotFoundError("driver_id", "is not a listed driver; add them first")
        drivers.set_token(locked.conn, site_id, driver_id, digest_of(token))
    return token


def find(service: Service, token: str) -> Link:
    with service.db.begin() as conn:
        if found := driver_links.find(conn, token):
            return Link(*found, token)
        if found := drivers.by_token(conn, digest_of(token)):
            site_id, driver_id = found
            last = sessions.latest_of_driver(conn, site_id, driver_id)
            charger_id = last.charger_id if last and not last.record else ""
            return Link(site_id, charger_id, token, driver_id)
    raise NotFoundError("link", "is not in use; scan the code on the charger again")


def change_driver(service: Service, link: Link, mark: str | None, changes: dict[str, Any]) -> None:
    """Change a driver's own settings. A charger's link may change only the weekly plan."""
    if link.driver_id is None and changes.keys() - {"ready_by"}:
        raise ForbiddenError("link", "is the charger's; this needs your personal link")
    with lock_site(service, link.site_id) as locked:
        conn, site = locked.conn, locked.site
        car = locked.checkpoint.cars.session_on(link.charger_id)
        car = car if link.driver_id else _check_same_session(car, link, mark)
        owner = sessions.drivers_of(conn, link.site_id, [car or ""]).get(car or "")
        if (driver_id := link.driver_id or owner) is None:
            raise ConflictError("session", "has no card, so we cannot keep a plan for it")
        if not drivers.may_charge(
            conn, link.site_id, driver_id, only_listed=site.only_listed_drivers
        ):
            raise ForbiddenError("link", "is of a card that may not charge")
        driver = drivers.settings(conn, link.site_id, driver_id).model_copy(update=changes)
        drivers.save(conn, link.site_id, driver_id, driver, listed_s=None)
        planned = next_line(changes.get("ready_by", ()), site.zone, locked.now_s)
        if planned and car and owner == driver_id:
            target = Target.of(planned.target_soc_percent, driver.battery_kwh)
            edit = Edit(
                car, planned.next_s(site.zone, locked.now_s), planned.energy_kwh, target=target
            )
            locked.decide("edit", checked_edit(locked, edit))


def _check_same_session(session_id: str | None, link: Link, mark: str | None) -> str:
    """Return the session if `mark` names it, so that an old page cannot change the next car's."""
    if session_id is None or link.mark(session_id) != mark:
        raise ConflictError("session", "has ended")
    return session_id


def change(service: Service, link: Link, mark: str, edit: Edit) -> None:
    """Edit the session that the driver's page shows."""
    with lock_site(service, link.site_id) as locked:
        session_id = _check_same_session(
            locked.checkpoint.cars.session_on(link.charger_id), link, mark
        )
        if edit.charge_now and not locked.site.drivers_may_charge_now:
            raise ForbiddenError("charge_now", "this site does not offer it")
        locked.decide("edit", checked_edit(locked, structs.replace(edit, session_id=session_id)))
