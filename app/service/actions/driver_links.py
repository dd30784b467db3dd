"""A link in a charger's QR code lets whoever has it speak for the car that is there now."""

import hashlib
import secrets
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import structs

from app.model.events import Edit
from app.service.actions.sessions import checked_edit
from app.service.actions.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError, ForbiddenError, NotFoundError
from app.service.write_path import lock_site
from app.store.postgres.queries import driver_links, sessions


class Link(NamedTuple):
    site_id: str
    charger_id: str
    token: str

    def mark(self, session_id: str) -> str:
        """Tells one session from the next, and nothing else about it."""
        return hashlib.blake2b(f"{self.token} {session_id}".encode(), digest_size=8).hexdigest()


def tokens(service: Service, site_id: str) -> dict[str, str]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return driver_links.tokens(conn, site_id)


def make(
    service: Service, site_id: str, charger_ids: Sequence[str] | None, *, replace: bool
) -> dict[str, str]:
    """None stands for every charger that is declared, has had a car, or has a link."""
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


def find(service: Service, token: str) -> Link:
    with service.db.begin() as conn:
        found = driver_links.find(conn, token)
    if found is None:
        raise NotFoundError("link", "is not in use; scan the code on the charger again")
    return Link(*found, token)


def change(service: Service, link: Link, mark: str, edit: Edit) -> None:
    """`mark` names the session that the driver saw, so that an old page cannot change the next."""
    with lock_site(service, link.site_id) as locked:
        cars = locked.checkpoint.cars
        session_id = dict(zip(cars.charger_id, cars.session_id, strict=True)).get(link.charger_id)
        if session_id is None or link.mark(session_id) != mark:
            raise ConflictError("session", "has ended")
        if edit.charge_now and not locked.site.drivers_may_charge_now:
            raise ForbiddenError("charge_now", "this site does not offer it")
        locked.decide("edit", checked_edit(locked, structs.replace(edit, session_id=session_id)))
