"""Drivers: their defaults, the history that a site starts from, and forgetting them."""

from collections.abc import Sequence
from typing import Any

from app.model.charging.past_sessions import Stay, Visit
from app.model.drivers.drivers import DEFAULT_GROUP, Driver
from app.model.errors import InputError
from app.model.events import PastArrivals
from app.model.slots import iso
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError, no_site
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.drivers import cards, closed_months, drivers
from app.store.postgres.queries.drivers.drivers import DriverRow
from app.store.postgres.queries.ocpp import stations
from app.store.postgres.queries.site import sites

RECENT_S = 28 * 86_400
"""Arrival patterns are learned from this much of the end of an imported history."""

FULL_SHARE = 0.9
"""A car that drew more of what its stay allowed at full power probably left before it was full."""


def page(service: Service, site_id: str, first_id: str, limit: int) -> list[DriverRow]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return drivers.page(conn, site_id, first_id, limit)


def get(service: Service, site_id: str, driver_id: str) -> DriverRow:
    with service.db.begin() as conn:
        driver_id = cards.driver_of(conn, site_id, driver_id)
    found = page(service, site_id, driver_id, 1)
    if not found or found[0].id != driver_id:
        raise NotFoundError("driver_id", "nothing is stored of this driver")
    return found[0]


def put(service: Service, site_id: str, driver_id: str, driver: Driver) -> DriverRow:
    """Store a driver's settings. They apply from the driver's next arrival."""
    with lock_site(service, site_id) as locked:
        driver_id = _own_id(locked, driver_id)
        _save(locked, driver_id, drivers.settings(locked.conn, site_id, driver_id), driver)
        return drivers.page(locked.conn, site_id, driver_id, 1)[0]


def put_many(service: Service, site_id: str, changes: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """Change only the settings that are given, for all of the drivers or for none."""
    with lock_site(service, site_id) as locked:
        by_id = {_own_id(locked, name): values for name, values in changes}
        for driver_id, values in by_id.items():
            if "cards" in values:  # so that an earlier row can take a card that this one gives up
                cards.keep_only(locked.conn, site_id, driver_id, (driver_id, *values["cards"]))
        for driver_id, values in by_id.items():
            old = drivers.settings(locked.conn, site_id, driver_id)
            try:
                _save(locked, _own_id(locked, driver_id), old, old.model_copy(update=values))
            except InputError as error:
                raise type(error)(f"driver {driver_id!r}, {error.where}", error.cause) from None


def _own_id(locked: LockedSite, name: str) -> str:
    """Return the stored spelling of a driver's id. Refuses a card of another driver."""
    driver_id = cards.register(locked.conn, locked.row.id, [name])[name]
    if driver_id.lower() != name.lower():
        raise ConflictError("driver_id", f"{name!r} is a card of the driver {driver_id!r}")
    return driver_id


def _save(locked: LockedSite, driver_id: str, old: Driver, driver: Driver) -> None:
    """Store a driver's settings and cards. An unlisted driver of one of the cards is merged in."""
    conn, site_id = locked.conn, locked.row.id
    groups = {price.id for price in locked.site.driver_prices}
    if driver.price_group not in (None, old.price_group, DEFAULT_GROUP, *groups):
        raise InputError("price_group", f"the site has no driver price {driver.price_group!r}")
    for card, owner in cards.register(conn, site_id, driver.cards).items():
        if owner != driver_id and drivers.is_listed(conn, site_id, owner):
            raise ConflictError("cards", f"{card!r} belongs to the driver {owner!r}")
        if owner != driver_id:
            drivers.merge(conn, site_id, owner, driver_id)
    cards.keep_only(conn, site_id, driver_id, (driver_id, *driver.cards))
    is_same = (old.cards, old.blocked) == (driver.cards, driver.blocked)
    if not (is_same and drivers.is_listed(conn, site_id, driver_id)):
        stations.cards_changed(conn, site_id)
    drivers.save(conn, site_id, driver_id, driver, listed_s=locked.now_s)


def forget(service: Service, site_id: str, name: str) -> None:
    """Delete all that is stored about a driver."""
    with lock_site(service, site_id) as locked:
        driver_id = _own_id(locked, name)
        drivers.forget(locked.conn, site_id, driver_id)
        closed_months.forget_driver(locked.conn, site_id, driver_id)
        stations.cards_changed(locked.conn, site_id)
    log.info("driver forgotten", site=site_id)


def listed(service: Service, site_id: str) -> dict[str, Driver]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return drivers.listed(conn, site_id)


def refused(service: Service, site_id: str) -> list[tuple[str, float]]:
    """Return the cards that stations have refused, and when; the latest first."""
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return cards.refused(conn, site_id)


def card_list(service: Service, site_id: str) -> tuple[list[tuple[str, bool]], bool]:
    """Return each listed card with whether it may charge, and whether only those may."""
    with service.db.begin() as conn:
        row = sites.read(conn, site_id)
        return drivers.card_list(conn, site_id), bool(row and row.site.only_listed_drivers)


def import_history(service: Service, site_id: str, stays: Sequence[Stay]) -> int:
    """Import past sessions, and return how many were new. They inform estimates, but no bill."""
    with lock_site(service, site_id) as locked:
        now_s = locked.now_s
        for index, stay in enumerate(stays):
            if stay.departure_s > now_s:
                cause = f"is not in the past; it is now {iso(now_s)}"
                raise InputError(f"sessions.{index}.departure", cause)
        names = dict.fromkeys(stay.driver_id for stay in stays if stay.driver_id)
        driver_of = cards.register(locked.conn, site_id, names)
    visits = [
        _visit(stay)._replace(driver_id=driver_of.get(stay.driver_id or "")) for stay in stays
    ]
    with service.db.begin() as conn:  # this can take a minute, so the site is not locked
        added = drivers.add_visits(conn, site_id, visits, now_s)
        if sites.read(conn, site_id, lock=True) is None:  # deleted meanwhile
            raise no_site(site_id)
    if added:
        recent = _recent_arrivals(stays)
        with lock_site(service, site_id) as locked:
            locked.decide("history", recent)
    return added


def _visit(stay: Stay) -> Visit:
    stay_h, stated_s = (stay.departure_s - stay.arrival_s) / 3600, stay.stated_departure_s
    return Visit(
        charger_id=stay.charger_id,
        driver_id=stay.driver_id,
        arrival_s=stay.arrival_s,
        stay_h=stay_h,
        energy_kwh=stay.energy_kwh,
        was_full=stay.energy_kwh < FULL_SHARE * stay.max_power_kw * stay_h,
        stated_stay_h=stated_s and (stated_s - stay.arrival_s) / 3600,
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
