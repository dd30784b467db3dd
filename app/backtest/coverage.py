"""Matches sessions to the period that has prices, so that no energy is billed without a price."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from msgspec import structs

from app.forecast.tariff import retail_prices
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval, to_slots
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_H, SLOT_S
from app.simulation.case import Case

WEEK_SLOTS = 7 * DAY_SLOTS
YEAR_WEEKS = 365.25 / 7


def priced_case(
    site: Site,
    stays: Sequence[Stay],
    prices: Sequence[PriceInterval],
    forecast: Sequence[PriceInterval],
    known_slots: int,
    *,
    align: bool = False,
) -> Case:
    """Build a case from the stays that have a price in every slot. Its notes count the others.

    With `align`, the stays are first moved by whole weeks onto the period of the prices.
    """
    notes = []
    if align and stays and prices and (weeks := _best_shift_weeks(stays, prices)):
        stays = [_moved(site, stay, weeks) for stay in stays]
        notes.append(
            f"sessions moved {abs(weeks)} week{'s' * (abs(weeks) > 1)} "
            f"{'later' if weeks > 0 else 'earlier'}, by the clock in {site.timezone}"
        )
    case = Case.build(stays, prices, forecast, known_slots)
    notes += case.notes
    is_missing = np.isnan(retail_prices(site, case.first_slot, case.true_per_mwh))
    kept = [stay for stay in case.stays if not is_missing[case.span(stay)].any()]
    if lost := len(case.stays) - len(kept):
        if not prices:
            raise InputError("--prices", "is needed, unless the site's tariff prices every hour")
        spans = (
            f"the sessions run {period(site, case.first_slot * SLOT_S, case.end_slot * SLOT_S)} "
            f"and the prices {period(site, prices[0].start_s, prices[-1].end_s)} ({site.timezone})"
        )
        if not align:
            spans += "; --align moves the sessions by whole weeks onto the prices"
        if not kept:
            raise InputError("--prices", f"no session has a price for its whole stay: {spans}")
        notes.append(f"{lost} of {len(case.stays)} sessions left out for lack of prices: {spans}")
        case = Case.build(kept, prices, forecast, known_slots)
    during = slice(case.first_slot - case.prices.first_slot, case.end_slot - case.prices.first_slot)
    if forecast and np.isnan(case.prices.forecast[during]).all():
        span = period(site, forecast[0].start_s, forecast[-1].end_s)
        notes.append(f"the forecast runs {span} and covers none of the sessions")
    return structs.replace(case, notes=notes)


def price_dates(case: Case, site: Site) -> str:
    """Return a sentence on which prices a backtest paid, and what its bill has in it."""
    span = period(site, case.first_slot * SLOT_S, case.end_slot * SLOT_S)
    building = "leaves out" if case.building_kw is None else "includes"
    return (
        f"The prices run {span} ({site.timezone}), and were known "
        f"{case.known_slots * SLOT_H:.3g} h ahead. The bill {building} the building's load."
    )


def period(site: Site, start_s: float, end_s: float) -> str:
    """Describe a period in the site's local time."""
    start, end = (datetime.fromtimestamp(time_s, site.zone) for time_s in (start_s, end_s))
    return f"from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"


def _best_shift_weeks(stays: Sequence[Stay], prices: Sequence[PriceInterval]) -> int:
    """Return the shift that prices the most stays, preferring the same time of year."""
    priced = to_slots(prices)[0]
    first = np.array([-(-stay.arrival_s // SLOT_S) for stay in stays], int)
    end = np.array([stay.departure_s // SLOT_S for stay in stays], int)

    def rank(weeks: int) -> tuple[int, int, int]:
        start, stop = np.searchsorted(priced, np.array([first, end]) + weeks * WEEK_SLOTS)
        season = abs(weeks - YEAR_WEEKS * round(weeks / YEAR_WEEKS))
        return int(np.count_nonzero(stop - start < end - first)), round(season), abs(weeks)

    earliest, latest = (
        (priced[0] - end.max()) // WEEK_SLOTS,
        (priced[-1] - first.min()) // WEEK_SLOTS,
    )
    return min([0, *range(earliest, latest + 2)], key=rank)


def _moved(site: Site, stay: Stay, weeks: int) -> Stay:
    """Move a stay by whole weeks, keeping its local arrival time and its length."""
    arrival = datetime.fromtimestamp(stay.arrival_s, site.zone) + timedelta(weeks=weeks)
    shift_s = round(arrival.timestamp() - stay.arrival_s)
    stated_s = stay.stated_departure_s
    return structs.replace(
        stay,
        arrival_s=stay.arrival_s + shift_s,
        departure_s=stay.departure_s + shift_s,
        stated_departure_s=stated_s and stated_s + shift_s,
    )
