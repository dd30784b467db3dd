"""Builds a backtest case from a file's past sessions and the site's own settings and prices."""

from collections.abc import Sequence

from msgspec import structs

from app.backtest.coverage import period, priced_case
from app.backtest.matching import with_file_chargers
from app.forecast.visits import MIN_VISITS
from app.model.charging.past_sessions import Stay
from app.model.energy.building import BuildingInterval
from app.model.errors import InputError
from app.model.grid.grid_limits import Grid
from app.model.pricing.prices import to_intervals
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.actions.pricing import prices
from app.service.actions.site import sites
from app.service.context import Service
from app.simulation.case import DAY_AHEAD_SLOTS, KNOWN_SLOTS, Case

MAX_DAYS, MAX_SESSIONS = 92, 10_000
PAST_PRICE_DAYS, FUTURE_PRICE_DAYS = 400, 7
BLIND_NOTE = (
    f"drivers are taken to say nothing, so nothing is saved on the first {MIN_VISITS} visits, "
    "and little until their habits are known"
)


def case_of(
    service: Service, site_id: str, stays: Sequence[Stay], *, blind: bool
) -> tuple[Case, Site]:
    """Return a case of the latest sessions, moved by whole weeks to where the site has prices."""
    site = sites.settings(service, site_id).model_copy(update={"curtailments": ()}).under(Grid())
    since_s = stays[-1].arrival_s - MAX_DAYS * 86_400
    latest = [stay for stay in stays if stay.arrival_s > since_s][-MAX_SESSIONS:]
    slot = slot_of(service.now_s())
    span = range(slot - PAST_PRICE_DAYS * DAY_SLOTS, slot + FUTURE_PRICE_DAYS * DAY_SLOTS)
    posted = prices.read(service, site_id, span)
    actual, forecast = (
        to_intervals(posted.first_slot, p) for p in (posted.actual, posted.forecast)
    )
    known_slots = KNOWN_SLOTS if forecast else DAY_AHEAD_SLOTS
    try:
        case = priced_case(site, latest, actual, forecast, known_slots, align=True)
    except InputError as error:
        if error.where != "--prices":
            raise
        cause = error.cause if actual else "the site has none; add a feed, a file or a tariff first"
        raise InputError("prices", cause) from None
    notes = []
    if len(latest) < len(stays):
        notes.append(f"only the latest {len(latest):,} sessions count")
    if blind:
        notes.append(BLIND_NOTE)
    case, site = with_file_chargers(case, site)
    return structs.replace(case, is_blind=blind, notes=notes + case.notes), site


def with_building(
    case: Case, site: Site, stays: Sequence[Stay], intervals: Sequence[BuildingInterval], name: str
) -> Case:
    """Add the building's load from the time of `stays`, moved as `case_of` moved them."""
    first = case.stays[0]
    original_s = next(stay.arrival_s for stay in stays if stay.session_id == first.session_id)
    shift_s = (first.arrival_s - original_s) // SLOT_S * SLOT_S
    moved = [
        structs.replace(each, start_s=each.start_s + shift_s, end_s=each.end_s + shift_s)
        for each in intervals
    ]
    try:
        return case.with_building(moved, name)
    except InputError:
        needed = period(site, first.arrival_s - shift_s, case.end_slot * SLOT_S - shift_s)
        own = period(site, intervals[0].start_s, intervals[-1].end_s)
        cause = f"{name} must cover the sessions, {needed}, without gaps; it runs {own}"
        raise InputError("building", cause) from None
