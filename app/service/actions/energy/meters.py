"""A site's meters: adding, changing, listing and removing."""

import secrets
from typing import Any

from app.forecast.solar import MAX_METERS
from app.model.energy.meters import Meter
from app.model.errors import InputError
from app.model.events import MeterAdded, MeterRemoved
from app.service.actions import mqtt
from app.service.actions.site.sites import check_circuit, check_exists
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries import jobs
from app.store.postgres.queries.energy import meters


def add_meter(service: Service, site_id: str, meter: Meter, password: str | None) -> str:
    """Add a meter, and return its id. Cars are limited until a building meter's first reading."""
    name = f"{meter.kind}-{secrets.token_hex(3)}"
    with lock_site(service, site_id) as locked:
        _put_meter(locked, name, meter, password)
        if not meter.solar:
            locked.decide("settings", MeterAdded(meter.circuit))
    return name


def change_meter(service: Service, site_id: str, name: str, patch: dict[str, Any]) -> None:
    """Change a meter's settings. Null restores a default.

    The stored password is dropped if the address changes, so that it goes nowhere else.
    """
    with lock_site(service, site_id) as locked:
        row = _find(meters.of_site(locked.conn, site_id), name)
        old = row.meter
        settings = old.model_dump() | patch
        meter = Meter.model_validate(
            {k: v for k, v in settings.items() if v is not None and k != "password"}
        )
        if meter.solar != old.solar:
            raise InputError("solar", "cannot be changed; remove the meter and add another")
        is_same_address = (meter.host, meter.port, meter.url) == (old.host, old.port, old.url)
        password = patch.get("password", row.secret if is_same_address else None)
        _put_meter(locked, name, meter, password)
        if meter.circuit != old.circuit:
            locked.decide("settings", MeterRemoved(old.circuit, False), MeterAdded(meter.circuit))


def _find(rows: list[meters.MeterRow], name: str) -> meters.MeterRow:
    for row in rows:
        if row.id == name:
            return row
    raise NotFoundError("meter_id", f"there is no meter {name!r}")


def _put_meter(locked: LockedSite, name: str, meter: Meter, password: str | None) -> None:
    conn, site_id = locked.conn, locked.row.id
    check_circuit(locked.site, meter.circuit, "")
    if meter.topic:
        mqtt.required(conn, site_id)
        if password:
            raise InputError("password", "does not go with the kind mqtt; the broker has one")
    _check_is_new(meter, [row for row in meters.of_site(conn, site_id) if row.id != name])
    jobs.put(conn, site_id, meters.KIND, name, meter.model_dump_json(), password)


def _check_is_new(meter: Meter, rows: list[meters.MeterRow]) -> None:
    """Refuse a second meter on a circuit, a solar meter that is read already, or one too many."""
    same_role = [row for row in rows if row.meter.solar == meter.solar]
    for row in same_role:
        if not meter.solar and row.meter.circuit == meter.circuit:
            raise ConflictError("circuit", f"has the meter {row.id} already")
        if meter.solar and row.meter.address == meter.address:
            raise ConflictError("host", f"is read already, as {row.id}; it would count twice")
    if meter.solar and len(same_role) >= MAX_METERS:
        raise ConflictError("site", f"has {MAX_METERS} solar meters already")


def list_meters(service: Service, site_id: str) -> list[meters.MeterRow]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return meters.of_site(conn, site_id)


def remove_meter(service: Service, site_id: str, name: str, *, forget_load: bool) -> None:
    """Remove a meter. With `forget_load`, the load that it measured is no longer reserved."""
    with lock_site(service, site_id) as locked:
        if (job := jobs.remove(locked.conn, site_id, meters.KIND, name)) is None:
            raise NotFoundError("meter_id", f"there is no meter {name!r}")
        if not (meter := Meter.model_validate_json(job.settings)).solar:
            locked.decide("settings", MeterRemoved(meter.circuit, forget_load))


def forget_posted_meter(service: Service, site_id: str, circuit: str | None) -> None:
    """Forget a meter whose readings are posted to the API, and the load that it measured."""
    with lock_site(service, site_id) as locked:
        for row in meters.of_site(locked.conn, site_id):
            if row.meter.circuit == circuit and not row.meter.solar:
                raise ConflictError("circuit", f"has the meter {row.id}; remove that")
        if (circuit or "") not in locked.checkpoint.meters:
            raise NotFoundError("circuit", "no readings have been posted for it")
        locked.decide("settings", MeterRemoved(circuit, forgets_load=True))
