"""Drivers: their defaults, the history that a site starts from, and forgetting them."""

from collections.abc import Sequence

from app.model.errors import InputError
from app.model.events import PastArrivals
from app.model.history import Stay, Visit
from app.model.site import Driver
from app.model.slots import iso
from app.service.actions.sites import check_exists
from app.service.context import Service
from app.service.errors import NotFoundError, no_site
from app.service.logs import log
from app.service.write_path import lock_site
from app.store.postgres.queries import drivers, sites
from app.store.postgres.queries.drivers import DriverRow

RECENT_S = 28 * 86_400
"""So much of a history's end tells when cars come."""


def page(service: Service, site_id: str, first_id: str, limit: int) -> list[DriverRow]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return drivers.page(conn, site_id, first_id, limit)


def get(service: Service, site_id: str, driver_id: str) -> DriverRow:
    found = page(service, site_id, driver_id, 1)
    if not found or found[0].id != driver_id:
        raise NotFoundError("driver_id", "nothing is stored of this driver")
    return found[0]


def put(service: Service, site_id: str, driver_id: str, driver: Driver) -> DriverRow:
    """It holds from the driver's next arrival."""
    with lock_site(service, site_id) as locked:
        drivers.save(locked.conn, site_id, driver_id, driver)
        return drivers.page(locked.conn, site_id, driver_id, 1)[0]


def forget(service: Service, site_id: str, driver_id: str) -> None:
    with lock_site(service, site_id) as locked:
        drivers.forget(locked.conn, site_id, driver_id)
    log.info("driver forgotten", site=site_id)


def import_history(service: Service, site_id: str, stays: Sequence[Stay]) -> int:
    """Returns how many were new. They teach the site, and enter no bill."""
    with service.db.begin() as conn:  # this can take a minute, so the site is not locked
        check_exists(conn, site_id)
        now_s = service.clock.now_s(conn)
        for index, stay in enumerate(stays):
            if stay.departure_s > now_s:
                cause = f"is not in the past; it is now {iso(now_s)}"
                raise InputError(f"sessions.{index}.departure", cause)
        added = drivers.add_visits(conn, site_id, list(map(_visit, stays)), now_s)
        if sites.read(conn, site_id, lock=True) is None:  # deleted meanwhile
            raise no_site(site_id)
    if added:
        recent = _recent_arrivals(stays)
        with lock_site(service, site_id) as locked:
            locked.decide("history", recent)
    return added


def _visit(stay: Stay) -> Visit:
    stay_h, said_s = (stay.departure_s - stay.arrival_s) / 3600, stay.stated_departure_s
    return Visit(
        charger_id=stay.charger_id,
        driver_id=stay.driver_id,
        arrival_s=stay.arrival_s,
        stay_h=stay_h,
        energy_kwh=stay.energy_kwh,
        # One that drew nearly all that its stay allowed was cut short.
        was_full=stay.energy_kwh < 0.9 * stay.max_power_kw * stay_h,
        stated_stay_h=said_s and (said_s - stay.arrival_s) / 3600,
        stated_energy_kwh=stay.stated_energy_kwh,
    )


def _recent_arrivals(stays: Sequence[Stay]) -> PastArrivals:
    since_s = max(stay.arrival_s for stay in stays) - RECENT_S
    return PastArrivals(
        tuple(
            (s.arrival_s, (s.departure_s - s.arrival_s) / 3600, s.energy_kwh, s.max_power_kw)
            for s in stays
            if s.arrival_s > since_s
        )
    )
