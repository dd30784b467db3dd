"""A building's load and solar output over time, as a file or a forecast gives them."""

from collections.abc import Sequence

from msgspec import Struct

from app.model.arrays import Floats
from app.model.pricing.prices import PriceInterval, on_grid


class BuildingInterval(Struct, frozen=True):
    start_s: float
    end_s: float
    load_kw: float | None
    solar_kw: float | None


def by_slot(intervals: Sequence[BuildingInterval], first: int, count: int) -> tuple[Floats, Floats]:
    """Return the mean load and solar output in each slot from `first`; NaN where not given."""
    load = [
        PriceInterval(i.start_s, i.end_s, i.load_kw) for i in intervals if i.load_kw is not None
    ]
    solar = [
        PriceInterval(i.start_s, i.end_s, i.solar_kw) for i in intervals if i.solar_kw is not None
    ]
    return on_grid(load, first, count), on_grid(solar, first, count)
