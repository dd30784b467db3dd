"""A file's past sessions as a case, under the site's own settings and prices."""

from collections.abc import Sequence

from msgspec import structs

from app.backtest.case import KNOWN_SLOTS, Case
from app.backtest.coverage import priced_case
from app.model.errors import InputError
from app.model.history import Stay
from app.model.prices import to_intervals
from app.model.site import Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, slot_of
from app.service.actions import prices, sites
from app.service.context import Service

MOST_DAYS, MOST_SESSIONS = 92, 10_000
PRICE_DAYS = 400
DAY_AHEAD_SLOTS = 11 * HOUR_SLOTS
"""The least that a day-ahead market shows: just before 13:00, the rest of the day."""


def case_of(
    service: Service, site_id: str, stays: Sequence[Stay], *, blind: bool
) -> tuple[Case, Site]:
    """The latest sessions, moved by whole weeks onto the prices that the site has."""
    site = sites.settings(service, site_id).model_copy(update={"curtailments": ()})
    since_s = stays[-1].arrival_s - MOST_DAYS * 86_400
    latest = [stay for stay in stays if stay.arrival_s > since_s][-MOST_SESSIONS:]
    slot = slot_of(service.now_s())
    posted = prices.read(
        service, site_id, range(slot - PRICE_DAYS * DAY_SLOTS, slot + 7 * DAY_SLOTS)
    )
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
    notes = [f"only the latest {len(latest):,} sessions count"] * (len(latest) < len(stays))
    return structs.replace(case, is_blind=blind, notes=notes + case.notes), site
