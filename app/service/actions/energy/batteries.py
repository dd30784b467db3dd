"""A site's battery drivers: setting, listing and removing them, and starting a sign check."""

from contextlib import suppress
from typing import Any

from msgspec import structs
from redis import RedisError

from app.model.energy.batteries import BatteryDriver, SignCheck
from app.model.errors import InputError
from app.service.actions import mqtt
from app.service.actions.energy import sign_check
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.live import regulator
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries import jobs
from app.store.postgres.queries.energy import batteries
from app.store.postgres.queries.energy.batteries import KIND, DriverRow


def of_site(service: Service, site_id: str) -> list[DriverRow]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return batteries.of_site(conn, site_id)


def one(service: Service, site_id: str, name: str) -> DriverRow:
    return _find(of_site(service, site_id), name)


def put(
    service: Service, site_id: str, name: str, driver: BatteryDriver, secret: str | None
) -> None:
    """Add or replace a battery's driver. Its state is kept if its settings are the same."""
    if secret and driver.kind != "http":
        raise InputError("secret", f"does not go with the kind {driver.kind}")
    with lock_site(service, site_id) as locked:
        if (battery := locked.site.battery(name)) is None:
            raise NotFoundError("battery_id", f"there is no battery {name!r}")
        if driver.topic:
            mqtt.required(locked.conn, site_id)
            if battery.controlled:
                raise InputError("kind", "mqtt only reads; set the battery to be watched first")
        if battery.controlled and not driver.can_control:
            field = "command" if driver.kind == "http" else "registers.setpoint"
            raise InputError(field, "is needed, unless the battery is only watched")
        state: dict[str, Any] = {}
        for row in batteries.of_site(locked.conn, site_id):
            if row.driver.address == driver.address and row.id != name:
                raise ConflictError("host", f"is the battery {row.id} already")
            if row.id == name and row.driver == driver:
                state = row.state
        jobs.put(locked.conn, site_id, KIND, name, driver.model_dump_json(), secret, state=state)


def set_signs(service: Service, site_id: str, name: str, signs: dict[str, bool]) -> None:
    """Set which of a driver's signs are inverted. A change discards the last sign check."""
    with lock_site(service, site_id) as locked:
        row = _row(locked, name)
        if (driver := row.driver.model_copy(update=signs)) != row.driver:
            jobs.put(locked.conn, site_id, KIND, name, driver.model_dump_json(), row.secret)


def remove(service: Service, site_id: str, name: str) -> None:
    with lock_site(service, site_id) as locked:
        jobs.remove(locked.conn, site_id, KIND, _row(locked, name).id)


def start_sign_check(service: Service, site_id: str, name: str) -> None:
    """Start a sign check, if a test step is safe now. The driver restarts and carries it out."""
    with lock_site(service, site_id) as locked:
        row, found = _row(locked, name), None
        with suppress(RedisError):
            found = regulator.current(service, site_id)
        if found is None or (battery := found.live.site.battery(name)) is None:
            raise sign_check.refusal("the site has no plan in force; try again in a moment")
        sign_check.step_kw(found, battery)
        check = SignCheck(found.now_s)
        state = row.state | {
            "sign_check": structs.asdict((row.sign_check or check).followed_by(check))
        }
        jobs.put(locked.conn, site_id, KIND, name, row.settings, row.secret, state=state)


def _row(locked: LockedSite, name: str) -> DriverRow:
    return _find(batteries.of_site(locked.conn, locked.row.id), name)


def _find(rows: list[DriverRow], name: str) -> DriverRow:
    for row in rows:
        if row.id == name:
            return row
    raise NotFoundError("battery_id", f"there is no battery {name!r} with a connection")
