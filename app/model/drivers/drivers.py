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
    """A time by which a car is wanted each week. With no energy and no percent, it means full."""

    weekdays: tuple[Weekday, ...] = Field((), max_length=7)
    """The days on which it leaves. Empty for every day."""
    time: LocalTime
    energy_kwh: Amount | None = None
    target_soc_percent: Percent | None = None
    """Counts where the battery's size is known, and the charger reports its state of charge."""

    def next_s(self, zone: ZoneInfo, now_s: float) -> float:
        return next_time_s(zone, self.time, self.weekdays, now_s)


WeeklyPlan = Annotated[tuple[ReadyBy, ...], Field(max_length=21, fail_fast=True)]


def next_line(plan: WeeklyPlan, zone: ZoneInfo, now_s: float) -> ReadyBy | None:
    """Return the line whose time comes first, or None for an empty plan."""
    return min(plan, key=lambda line: line.next_s(zone, now_s), default=None)


def next_time_s(zone: ZoneInfo, clock: time, weekdays: tuple[Weekday, ...], now_s: float) -> float:
    """Return when the clocks next show that time, on one of those days or with none on any."""
    today = datetime.fromtimestamp(now_s, zone).date()
    times = (datetime.combine(today + timedelta(days), clock, zone) for days in range(9))
    fitting = (own for own in times if WEEKDAYS[own.weekday()] in (weekdays or WEEKDAYS))
    return next(own.timestamp() for own in fitting if own.timestamp() > now_s)


class Driver(Settings):
    """One driver's details and defaults. Each outranks the site's; null leaves it to the site."""

    name: Name | None = None
    unit: Name | None = None
    """A flat or a cost centre."""
    email: MailAddress | None = None
    language: Language | None = None
    """Of their statements and e-mails."""
    cards: tuple[Name, ...] = Field((), max_length=20)
    """Further ids that mean this driver."""
    price_group: Name | None = None
    """An id in the site's `driver_prices`."""
    ready_by: WeeklyPlan = ()
    battery_kwh: Positive | None = None
    mail_when_stopped: bool = False
    """They get an e-mail when their car stops short, or its charger fails."""
    first_kwh: Amount | None = None
    priority: Priority | None = None
    default_departure: LocalTime | None = None
    default_energy_kwh: Amount | None = None
    never_pause: bool = False
    solar_only: bool | None = None
    lend_kwh: Amount | None = None
    """How far their car may be taken below its level on arrival, where it can discharge."""
    blocked: bool = False
    """Stations refuse their cards."""


class DriverPrice(Settings):
    """What a group of drivers pays, before tax."""

    id: Name
    """The group. `default` is for everyone else."""
    start: Day | None = None
    """The first day on which it holds, until the group's next."""
    per_kwh: Money | None = None
    cost_plus_per_kwh: Money | None = None
    """On top of what the site paid for that energy, when it flowed."""
    per_month: Annotated[Money, Field(ge=0)] = Field(default_factory=Decimal)
    tax_percent: Annotated[Money, Field(ge=0, le=100)] = Field(default_factory=Decimal)
    demand_charge_percent: Annotated[Money, Field(ge=0, le=100)] = Field(default_factory=Decimal)
    """So much of their part of the site's demand charges, which goes by energy."""

    @model_validator(mode="after")
    def _has_one_price(self) -> Self:
        if (self.per_kwh is None) == (self.cost_plus_per_kwh is None):
            raise ValueError("needs either per_kwh or cost_plus_per_kwh")
        return self
