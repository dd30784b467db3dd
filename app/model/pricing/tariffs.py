"""What a site's utility charges for: energy by the hour, and peaks."""

from datetime import time
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.model.values import NUMBER, Amount, Country, Day, LocalTime, PricePerMwh, Settings

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


class Hours(Settings):
    """Some local hours of some days."""

    months: tuple[Annotated[int, Field(ge=1, le=12), NUMBER], ...] = Field((), max_length=12)
    """The months, from 1 to 12. Empty for all year."""
    weekdays: tuple[Weekday, ...] = Field((), max_length=7)
    """The days of the week. Empty for every day."""
    start: LocalTime = time(0)
    end: LocalTime = time(0)
    """The local time at which it ends. At or before `start`, the hours run past midnight."""


class TariffPeriod(Hours):
    """A price for some local hours of some days."""

    price_per_mwh: PricePerMwh


class Tariff(Settings):
    """The price paid is (posted or time-of-use price + fee) × (1 + tax)."""

    periods: tuple[TariffPeriod, ...] = Field((), max_length=200, fail_fast=True)
    """Time-of-use prices; the first period that matches counts. Other hours use posted prices."""
    adds_to_spot: bool = False
    """Add `periods` to the posted prices, as a network fee, instead of replacing them."""
    holidays: tuple[Day, ...] = Field((), max_length=1000, fail_fast=True)
    """Local dates that count as Sundays, in `periods` and in demand charges."""
    holiday_country: Country | None = None
    """A country whose public holidays count as Sundays too: NO, or DE-BY with a region."""
    fee_per_mwh: PricePerMwh = 0
    tax_percent: Annotated[float, Field(ge=0, le=1000), NUMBER] = 0
    export_price_per_mwh: PricePerMwh = 0
    """What exported solar power earns, which is also what charging from it costs."""
    export_at_spot: bool = False
    """Whether export earns the posted price plus `export_price_per_mwh`, which may be negative."""


class DemandStep(Settings):
    """A fixed price for a billing period whose peak reaches `from_kw` but not the next step."""

    from_kw: Amount
    price: Amount


class DemandCharge(Hours):
    """A price on each billing period's peak within some hours."""

    price_per_kw: Amount = 0
    steps: tuple[DemandStep, ...] = Field((), max_length=30, fail_fast=True)
    """Capacity steps, lowest first. A step's price is added to that from `price_per_kw`."""
    top_days: Annotated[int, Field(ge=1, le=28), NUMBER] = 1
    """The billed peak is the mean of this many of the highest daily peaks."""
    min_kw: Amount = 0
    """The minimum peak that is billed."""
    ratchet_percent: Annotated[float, Field(ge=0, le=100), NUMBER] = 0
    """At least this percentage of the highest peak in the last `ratchet_months` is billed."""
    ratchet_months: Annotated[int, Field(ge=1, le=36), NUMBER] = 11

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if not (self.steps or "price_per_kw" in self.model_fields_set):
            raise ValueError("needs price_per_kw or steps")
        for index, (lower, higher) in enumerate(pairwise(self.steps), 1):
            if higher.from_kw <= lower.from_kw or higher.price < lower.price:
                cause = "must begin above the step before it, and cost no less"
                raise ValueError(f"steps.{index}: {cause}")
        return self

    @property
    def hours_key(self) -> str:
        """The key under which peaks are stored. It stays the same when the price changes."""
        days = ",".join(sorted(set(self.weekdays)))
        return f"{sorted(set(self.months))} {days} {self.start}-{self.end}"

    def step_price(self, billed_kw: float) -> float:
        return max((step.price for step in self.steps if step.from_kw <= billed_kw), default=0)
