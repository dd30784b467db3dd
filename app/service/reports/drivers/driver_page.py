"""What the driver's page shows: a charger's present session, or a driver's own sessions."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from app.control import readout
from app.control.metering.states import OUT_OF_ORDER
from app.forecast.weekly_plan import proposed
from app.model.codec import decode
from app.model.drivers.bills import WATT_HOUR, energy_amount, price_on, refill_amount, rounded
from app.model.drivers.drivers import Driver, DriverPrice, ReadyBy
from app.model.events import OFFLINE
from app.model.grid.grid_limits import GridLimit
from app.model.results import REASON_TEXT, Reason, Session
from app.model.site.settings import Site
from app.service.actions.drivers.driver_links import Link
from app.service.context import Service
from app.service.errors import no_site
from app.service.live import present
from app.service.live.summary import Summary
from app.service.reports.charging import waiting
from app.service.reports.drivers import session_costs
from app.store.postgres.database import snapshot
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.drivers import drivers
from app.store.postgres.queries.ocpp import stations
from app.store.postgres.queries.site import sites

_TROUBLES = {
    **dict.fromkeys(OUT_OF_ORDER, REASON_TEXT[Reason.CHARGER_FAULTED]),
    OFFLINE: "This charger is offline. Use another if you can.",
}
MAX_PAST_SESSIONS = 20


class Charged(NamedTuple):
    session: Session
    cost: session_costs.Cost | None
    owed: Decimal | None
    """What its energy costs at the driver's price, with tax. The month's statement is final."""


class DriverView(NamedTuple):
    site: Site
    now_s: float
    label: str | None
    status: str | None
    driver: Driver | None
    proposed: tuple[ReadyBy, ...]
    price: DriverPrice | None
    car: Charged | None
    reason_text: str
    past: list[Charged]
    """The driver's latest closed sessions, given only for a personal link."""
    has_solar: bool
    held_by: GridLimit | None

    @property
    def trouble(self) -> str | None:
        return _TROUBLES.get(self.status or "")


def of_link(service: Service, link: Link) -> DriverView:
    with snapshot(service.db) as conn:
        if (row := sites.read(conn, link.site_id)) is None:
            raise no_site(link.site_id)
        checkpoint, now_s = present.checkpoint_of(service, row), service.clock.now_s(conn)
        site, session_id = row.site, checkpoint.cars.session_on(link.charger_id) or ""
        owner = sessions.drivers_of(conn, row.id, [session_id]).get(session_id)
        driver_id = link.driver_id or owner
        session = readout.session(checkpoint, session_id) if driver_id == owner else None
        driver = drivers.settings(conn, row.id, driver_id)
        visits = drivers.past(conn, row.id, "", driver_id).driver if driver_id else ()
        past = (
            sessions.closed_of_driver(conn, row.id, link.driver_id, MAX_PAST_SESSIONS)
            if link.driver_id
            else []
        )
        connector = stations.statuses(conn, row.id).get(link.charger_id)

        def price_at(at_s: float) -> DriverPrice | None:
            day = datetime.fromtimestamp(at_s, site.zone).date()
            return price_on(site.driver_prices, driver.price_group, day)

        def charged(own: Session) -> Charged:
            cost = session_costs.of_sessions(conn, row.id, [own], checkpoint.now_s).get(
                own.session_id
            )
            return Charged(own, cost, _owed(price_at(own.arrival_s), own, cost))

        summary = decode(row.summary, Summary)
        return DriverView(
            site=site,
            now_s=now_s,
            label=stations.labels(conn, row.id).get(link.charger_id),
            status=connector.status if connector else None,
            driver=driver if driver_id else None,
            proposed=() if driver.ready_by else proposed(visits, site.zone),
            price=price_at(now_s),
            car=charged(session) if session else None,
            reason_text=waiting.reason_text(site, summary, session) if session else "",
            past=[charged(own.record) for own in past if own.record],
            has_solar=checkpoint.solar is not None or site.solar_only,
            held_by=waiting.grid_limit_holding(site, summary, session) if session else None,
        )


def _owed(
    price: DriverPrice | None, session: Session, cost: session_costs.Cost | None
) -> Decimal | None:
    if price is None or (cost is None and price.per_kwh is None):
        return None
    net = energy_amount(price, rounded(session.delivered_kwh, WATT_HOUR), cost.cost if cost else 0)
    if cost:
        credit = cost.credit
        net += refill_amount(price, rounded(credit.refill_kwh, WATT_HOUR), credit.refill_cost)
        net -= rounded(credit.wear_cost)
    return rounded(net * (1 + price.tax_percent / 100))
