"""What drivers owe. Each line is rounded once, and a bill is the sum of its lines."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from decimal import ROUND_CEILING, ROUND_HALF_UP, Decimal
from typing import Literal

from msgspec import Struct

from app.model.drivers.drivers import DEFAULT_GROUP, DriverPrice

CENT, WATT_HOUR = Decimal("0.01"), Decimal("0.001")
Kind = Literal["energy", "refill", "wear", "fee", "demand", "correction", "tax"]


def rounded(value: Decimal | float, step: Decimal = CENT) -> Decimal:
    """Round half up, as in bookkeeping, after removing a float's binary noise."""
    exact = value if isinstance(value, Decimal) else Decimal(f"{value:.9f}")
    return exact.quantize(step, ROUND_HALF_UP) + 0


class Line(Struct, frozen=True, kw_only=True, omit_defaults=True):
    kind: Kind
    amount: Decimal
    tax_percent: Decimal = Decimal(0)
    month: str | None = None
    """The closed month that a correction is for."""
    session_id: str | None = None
    charger_id: str | None = None
    arrival_s: float | None = None
    energy_kwh: Decimal = Decimal(0)
    """Negative for a refill, which credits the energy that replaced `lent_kwh`."""
    lent_kwh: Decimal = Decimal(0)
    start_register_kwh: float | None = None
    stop_register_kwh: float | None = None
    is_assumed: bool = False
    """Whether the energy was assumed from setpoints, with no meter."""


class Bill(Struct, frozen=True):
    driver_id: str | None
    name: str | None
    unit: str | None
    price_group: str | None
    lines: list[Line]

    @property
    def total(self) -> Decimal:
        return sum((line.amount for line in self.lines), Decimal("0.00"))

    @property
    def energy_kwh(self) -> Decimal:
        return sum((line.energy_kwh for line in self.lines), Decimal("0.000"))

    @property
    def lent_kwh(self) -> Decimal:
        return sum((line.lent_kwh for line in self.lines), Decimal("0.000"))

    def total_of(self, kind: Kind) -> Decimal:
        return sum((line.amount for line in self.lines if line.kind == kind), Decimal("0.00"))


class MonthBills(Struct, frozen=True):
    month: str
    currency: str | None
    timezone: str
    prices: str
    """The site's `driver_prices`, as JSON."""
    bills: list[Bill]
    closed_s: float | None = None
    closed_by: str | None = None


def price_on(prices: Iterable[DriverPrice], group: str | None, day: date) -> DriverPrice | None:
    """Return the group's price on that day, or else the default group's."""
    begun = [
        own for own in prices if own.id in (group, DEFAULT_GROUP) and (own.start or day) <= day
    ]
    return max(begun, key=lambda own: (own.id == group, own.start or date.min), default=None)


def energy_amount(price: DriverPrice, energy_kwh: Decimal, cost: float) -> Decimal:
    return rounded(_exact_amount(price, energy_kwh, cost))


def refill_amount(price: DriverPrice, refill_kwh: Decimal, cost: float) -> Decimal:
    """Return the credit, as a negative amount. It is rounded in the driver's favour."""
    return 0 - max(_exact_amount(price, refill_kwh, cost), Decimal(0)).quantize(CENT, ROUND_CEILING)


def _exact_amount(price: DriverPrice, energy_kwh: Decimal, cost: float) -> Decimal:
    if price.per_kwh is not None:
        return energy_kwh * price.per_kwh
    return Decimal(f"{cost:.9f}") + energy_kwh * (price.cost_plus_per_kwh or 0)


def with_tax(lines: list[Line]) -> list[Line]:
    """Add a line for each rate of tax."""
    net = defaultdict[Decimal, Decimal](Decimal)
    for line in lines:
        net[line.tax_percent] += line.amount
    return lines + [
        Line(kind="tax", amount=rounded(net[rate] * rate / 100), tax_percent=rate)
        for rate in sorted(net)
        if rate
    ]
