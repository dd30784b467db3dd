"""What each driver owes for a calendar month."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from zoneinfo import ZoneInfo

from msgspec import structs
from pydantic import TypeAdapter
from sqlalchemy import Connection

from app.model.drivers.bills import (
    WATT_HOUR,
    Bill,
    Line,
    MonthBills,
    energy_amount,
    price_on,
    refill_amount,
    rounded,
    with_tax,
)
from app.model.drivers.drivers import Driver, DriverPrice
from app.model.errors import InputError
from app.model.months import days_of, month_of, shifted, slots_of, span_s
from app.model.results import Session
from app.model.slots import DAY_SLOTS, SLOT_S
from app.service.actions.charging.sessions import views
from app.service.context import Service
from app.service.errors import ConflictError, no_site
from app.service.live import present
from app.service.reports.drivers import session_costs
from app.service.running.history.daily_totals import settle
from app.service.running.history.figures import measure
from app.service.words import natural_order
from app.store.postgres import database
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.drivers import closed_months, drivers
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.ocpp import transactions
from app.store.postgres.queries.site import sites

CORRECTED_MONTHS = 6
"""A change to a closed month's energy or cost is billed if it comes within this many months."""
_PRICES = TypeAdapter(tuple[DriverPrice, ...])
DriverLine = tuple[str | None, Line]
"""A driver's id, and one line of their bill."""


def of_month(service: Service, site_id: str, month: str | None) -> MonthBills:
    """Return a month's bills. `month` is YYYY-MM in the site's zone, or None for this month."""
    settle(service, site_id)
    with database.snapshot(service.db) as conn:
        return Billing(service, conn, site_id).of_month(month)


def close(service: Service, site_id: str, month: str, by: str) -> MonthBills:
    """Close a month, so that its bills never change. Closing it again changes nothing."""
    settle(service, site_id)
    with service.db.begin() as conn:
        database.lock_name(conn, f"settle {site_id}")
        sites.read(conn, site_id, lock=True)  # so that no late reading falls between the queries
        billing = Billing(service, conn, site_id)
        if (found := billing.of_month(month)).closed_s is not None:
            return found
        if span_s(*days_of(month), billing.row.site.zone)[1] > billing.now_s:
            raise ConflictError("month", "has not ended")
        if not billing.row.site.driver_prices:
            raise ConflictError("driver_prices", "the site has none, so nothing would be billed")
        found = structs.replace(found, closed_s=billing.now_s, closed_by=by)
        closed_months.add(conn, site_id, found)
    return found


class Billing:
    """The calculation of a site's bills within one transaction. Settle the daily totals first."""

    def __init__(self, service: Service, conn: Connection, site_id: str) -> None:
        if (row := sites.read(conn, site_id)) is None:
            raise no_site(site_id)
        self.row, self.now_s = row, service.clock.now_s(conn)
        self._service, self._conn = service, conn
        self._drivers = drivers.listed(conn, site_id)

    def of_month(self, month: str | None) -> MonthBills:
        site = self.row.site
        month = month or month_of(self.now_s, site.zone)
        if span_s(*days_of(month), site.zone)[0] > self.now_s:
            raise InputError("month", "has not begun")
        closed = closed_months.between(
            self._conn, self.row.id, shifted(month, -CORRECTED_MONTHS), month
        )
        if month in closed:
            return closed[month]
        prices = _PRICES.dump_json(site.driver_prices).decode()
        terms = MonthBills(month, site.currency, site.timezone, prices, [])
        groups = {name: driver.price_group for name, driver in self._drivers.items()}
        energy = list(self._energy(terms, groups)) if site.driver_prices else []
        lines = defaultdict[str | None, list[Line]](list)
        for driver_id, line in (
            *energy,
            *self._monthly(month, energy),
            *self._corrections(month, closed),
        ):
            lines[driver_id].append(line)
        names = sorted(lines, key=lambda name: natural_order(name or ""))
        bills = [self._bill(name, lines[name]) for name in names]
        return structs.replace(terms, bills=bills)

    def _bill(self, driver_id: str | None, lines: list[Line]) -> Bill:
        own = self._drivers.get(driver_id or "", Driver())
        return Bill(driver_id, own.name, own.unit, own.price_group, with_tax(lines))

    def _energy(self, terms: MonthBills, groups: Mapping[str, str | None]) -> Iterator[DriverLine]:
        """Yield a line for each session. One that spans a change of its price has two."""
        prices, zone = _PRICES.validate_json(terms.prices), ZoneInfo(terms.timezone)
        first, end = days_of(terms.month)
        days = sorted({first, end, *(p.start for p in prices if p.start and first < p.start < end)})
        conn, site_id = self._conn, self.row.id
        start_s, end_s = span_s(first, end, zone)
        rows = sessions.between(conn, site_id, start_s, end_s + SLOT_S)
        found = views(rows, present.checkpoint_of(self._service, self.row))
        registers = transactions.registers_of(conn, site_id, [row.id for row in rows])
        drawn = {
            day: session_costs.drawn_in(conn, site_id, slots_of(day, following, zone))
            for day, following in pairwise(days)
        }
        owed = session_costs.credits(conn, site_id, found, slots_of(first, end, zone), self.now_s)
        for session in sorted(found, key=lambda session: session.arrival_s):
            group = groups.get(session.driver_id or "", groups.get(session.session_id))
            by_price = defaultdict[DriverPrice, list[float]](lambda: [0, 0])
            for day, of_day in drawn.items():
                if session.session_id in of_day and (price := price_on(prices, group, day)):
                    by_price[price][0] += of_day[session.session_id][0]
                    by_price[price][1] += of_day[session.session_id][1]
            start_kwh, stop_kwh = registers.get(session.session_id, (None, None))
            for price, (kwh, cost) in by_price.items():
                if energy_kwh := rounded(kwh, WATT_HOUR):
                    yield (
                        session.driver_id,
                        Line(
                            kind="energy",
                            amount=energy_amount(price, energy_kwh, cost),
                            tax_percent=price.tax_percent,
                            session_id=session.session_id,
                            charger_id=session.charger_id,
                            arrival_s=session.arrival_s,
                            energy_kwh=energy_kwh,
                            start_register_kwh=start_kwh,
                            stop_register_kwh=stop_kwh,
                            is_assumed=not session.is_metered,
                        ),
                    )
            if credit := owed.get(session.session_id):
                stay_s = session.arrival_s, session.closed_s or self.now_s
                ends = (datetime.fromtimestamp(at_s, zone).date() for at_s in stay_s)
                met = filter(None, (*by_price, *(price_on(prices, group, day) for day in ends)))
                yield from _credit(session, credit, list(met))

    def _monthly(self, month: str, energy: Sequence[DriverLine]) -> Iterator[DriverLine]:
        """Yield the fees and each driver's part of the demand charges, at the last day's prices."""
        site, (first, end) = self.row.site, days_of(month)
        used_kwh = defaultdict[str | None, Decimal](Decimal)
        for driver_id, line in energy:
            used_kwh[driver_id] += line.energy_kwh
        per_kwh = self._demand_per_kwh(first, end) if energy else Decimal(0)
        later = drivers.listed_since(self._conn, self.row.id, span_s(first, end, site.zone)[1])
        members = [
            name for name, own in self._drivers.items() if not (own.blocked or name in later)
        ]
        for driver_id in dict.fromkeys([*used_kwh, *members]):
            group = self._drivers.get(driver_id or "", Driver()).price_group
            if (price := price_on(site.driver_prices, group, end - timedelta(days=1))) is None:
                continue
            if driver_id and price.per_month:
                yield (
                    driver_id,
                    Line(
                        kind="fee", amount=rounded(price.per_month), tax_percent=price.tax_percent
                    ),
                )
            own_kwh = max(used_kwh[driver_id], Decimal(0))
            if amount := rounded(own_kwh * per_kwh * price.demand_charge_percent / 100):
                yield driver_id, Line(kind="demand", amount=amount, tax_percent=price.tax_percent)

    def _demand_per_kwh(self, first: date, end: date) -> Decimal:
        head, zone = sites.heads(self._conn, (self.row.id,))[0], self.row.site.zone
        _, [live] = measure(self._conn, head, [], *span_s(first, end, zone))
        return Decimal(live.demand_cost / live.energy_kwh if live.energy_kwh > 0 else 0)

    def _corrections(self, month: str, closed: dict[str, MonthBills]) -> Iterator[DriverLine]:
        """Yield what has changed in the closed months just before this one, at their own prices."""
        kept_slot = ledger.first_kept_day(self._conn, self.row.id) * DAY_SLOTS
        while old := closed.get(month := shifted(month, -1)):
            if slots_of(*days_of(month), ZoneInfo(old.timezone)).start < kept_slot:
                return
            billed = [
                (bill, line)
                for later in closed.values()
                for bill in later.bills
                for line in bill.lines
                if line.session_id and (line.month or later.month) == month
            ]
            groups = {name: driver.price_group for name, driver in self._drivers.items()}
            groups |= {b.driver_id or line.session_id or "": b.price_group for b, line in billed}
            paid = [(bill.driver_id, line) for bill, line in billed]
            yield from _differences(month, list(self._energy(old, groups)), paid)


def _credit(
    session: Session, credit: session_costs.Credit, prices: list[DriverPrice]
) -> Iterator[DriverLine]:
    """Yield the lines for what a car lent, at the highest of the prices that its stay met."""
    refill_kwh = rounded(credit.refill_kwh, WATT_HOUR)
    if not (prices and refill_kwh):
        return
    amounts = {price: refill_amount(price, refill_kwh, credit.refill_cost) for price in prices}
    price = min(amounts, key=amounts.__getitem__)
    wear = Line(
        kind="wear",
        amount=rounded(-credit.wear_cost),
        tax_percent=price.tax_percent,
        session_id=session.session_id,
        charger_id=session.charger_id,
        arrival_s=session.arrival_s,
    )
    energy = {"energy_kwh": -refill_kwh, "lent_kwh": rounded(credit.lent_kwh, WATT_HOUR)}
    yield session.driver_id, structs.replace(wear, kind="refill", amount=amounts[price], **energy)
    if wear.amount:
        yield session.driver_id, wear


def _differences(
    month: str, due: list[DriverLine], billed: list[DriverLine]
) -> Iterator[DriverLine]:
    """Yield a correction for each session whose lines no longer add up to what was billed."""
    owner = {line.session_id: driver_id for driver_id, line in (*due, *billed)}
    parts = defaultdict[tuple[str | None, Decimal], list[tuple[int, Line]]](list)
    for sign, line in (*((-1, line) for _, line in billed), *((1, line) for _, line in due)):
        parts[line.session_id, line.tax_percent].append((sign, line))
    for (session_id, _), own in parts.items():
        if amount := sum((sign * line.amount for sign, line in own), Decimal(0)):
            energy_kwh = sum((sign * line.energy_kwh for sign, line in own), Decimal(0))
            change = {
                "kind": "correction",
                "month": month,
                "amount": amount,
                "energy_kwh": energy_kwh,
                "lent_kwh": sum((sign * line.lent_kwh for sign, line in own), Decimal(0)),
            }
            yield owner.get(session_id), structs.replace(own[-1][1], **change)
