"""Drivers: who they are, when they want their cars, and what they pay."""

from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import Annotated, Literal, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import Field, PlainSerializer, WithJsonSchema, model_validator

from app.model.pricing.tariffs import Weekday
from app.model.values import (
    NUMBER,
    Amount,
    Day,
    LocalTime,
    MailAddress,
    Name,
    Positive,
    Priority,
    Settings,
)

WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
Language = Literal["en", "de", "nl", "nb", "fr", "es"]
Percent = Annotated[float, Field(ge=0, le=100), NUMBER]
Money = Annotated[
    Decimal,
    Field(ge=-(10**6), le=10**6, decimal_places=6),
    NUMBER,
    PlainSerializer(float, return_type=float, when_used="json"),
    WithJsonSchema({"type": "number"}),
]
DEFAULT_GROUP = "default"


class ReadyBy(Settings):
    """A weekly time by which a car should be ready. With no energy and no percent: full."""

    weekdays: tuple[Weekday, ...] = Field((), max_length=7)
    """The days on which the car leaves. Empty for every day."""
    time: LocalTime
    energy_kwh: Amount | None = None
    target_soc_percent: Percent | None = None
    """The state of charge to reach. Needs a known battery size and a charger that reports it."""

    def next_s(self, zone: ZoneInfo, now_s: float) -> float:
        return next_time_s(zone, self.time, self.weekdays, now_s)


WeeklyPlan = Annotated[tuple[ReadyBy, ...], Field(max_length=21, fail_fast=True)]


def next_line(plan: WeeklyPlan, zone: ZoneInfo, now_s: float) -> ReadyBy | None:
    """Return the entry whose time comes first, or None for an empty plan."""
    return min(plan, key=lambda entry: entry.next_s(zone, now_s), default=None)


def next_time_s(zone: ZoneInfo, clock: time, weekdays: tuple[Weekday, ...], now_s: float) -> float:
    """Return the next time that local clocks show `clock` on one of `weekdays` (empty for any)."""
    today = datetime.fromtimestamp(now_s, zone).date()
    times = (datetime.combine(today + timedelta(days), clock, zone) for days in range(9))
    fitting = (own for own in times if WEEKDAYS[own.weekday()] in (weekdays or WEEKDAYS))
    return next(own.timestamp() for own in fitting if own.timestamp() > now_s)


class Driver(Settings):
    """One driver's details and defaults. They override the site's; null uses the site's."""

    name: Name | None = None
    unit: Name | None = None
    """The driver's flat or cost centre."""
    email: MailAddress | None = None
    language: Language | None = None
    """The language of the driver's statements and e-mails."""
    cards: tuple[Name, ...] = Field((), max_length=20)
    """Further ids, such as RFID cards, that identify this driver."""
    price_group: Name | None = None
    """An id in the site's `driver_prices`."""
    ready_by: WeeklyPlan = ()
    battery_kwh: Positive | None = None
    mail_when_stopped: bool = False
    """Send an e-mail when the car stops before it is charged, or its charger fails."""
    first_kwh: Amount | None = None
    priority: Priority | None = None
    default_departure: LocalTime | None = None
    default_energy_kwh: Amount | None = None
    never_pause: bool = False
    solar_only: bool | None = None
    lend_kwh: Amount | None = None
    """How far a car that can discharge may be taken below its charge on arrival."""
    blocked: bool = False
    """Whether stations refuse the driver's RFID cards."""


class DriverPrice(Settings):
    """What a group of drivers pays, before tax."""

    id: Name
    """The price group. `default` applies to all drivers who have no other."""
    start: Day | None = None
    """The first day on which this price applies. It ends when the group's next price starts."""
    per_kwh: Money | None = None
    cost_plus_per_kwh: Money | None = None
    """A markup on what the site paid for the energy at the time of charging."""
    per_month: Annotated[Money, Field(ge=0)] = Field(default_factory=Decimal)
    tax_percent: Annotated[Money, Field(ge=0, le=100)] = Field(default_factory=Decimal)
    demand_charge_percent: Annotated[Money, Field(ge=0, le=100)] = Field(default_factory=Decimal)
    """The percentage passed on of the driver's part of the demand charges, divided by energy."""

    @model_validator(mode="after")
    def _has_one_price(self) -> Self:
        if (self.per_kwh is None) == (self.cost_plus_per_kwh is None):
            raise ValueError("needs either per_kwh or cost_plus_per_kwh")
        return self
