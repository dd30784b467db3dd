"""When to fetch from a publisher again."""

import random
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from app.model.pricing.feeds import Feed
from app.model.slots import SLOT_S

RETRY_S, JITTER_S = 900, 120
SLACK_S = 2 * 3600
"""How early a day's prices may end. Octopus's end at 23:00, and Finland's an hour early."""
GAPS_S = {"energy-charts": 31, "caiso": 10, "entsoe": 1, "tibber": 4, "amber": 12}
"""The pause between two zones' fetches, since a publisher's rate limit counts all of them."""

_PUBLISHED = {
    "energy-charts": ("Europe/Berlin", time(13, 15)),
    "entsoe": ("Europe/Berlin", time(13, 15)),
    "tibber": ("Europe/Berlin", time(13, 15)),
    "octopus": ("Europe/London", time(16)),
    "caiso": ("America/Los_Angeles", time(13)),
}
"""When each publisher has tomorrow's prices."""
_DELAY_IN_SLOT_S = {"caiso": 5, "amber": 35}
"""For publishers of 5-minute prices: how long after a slot's start to fetch."""


def lacks_a_day(feed: Feed, until_s: float, now_s: float) -> bool:
    """Return whether prices that should have been published by now are missing."""
    if feed.kind not in _PUBLISHED:
        return False
    day_end = datetime.combine((due := _next_publication(feed, now_s)).date(), time(), due.tzinfo)
    return until_s < (day_end + timedelta(1)).timestamp() - SLACK_S


def after_a_fetch_s(feed: Feed, until_s: float, now_s: float) -> float:
    """Return the time of the next fetch, given that the prices reach `until_s`."""
    if feed.kind == "url":
        return now_s + 60 * feed.every_minutes
    if feed.kind in _DELAY_IN_SLOT_S:
        return (now_s // SLOT_S + 1) * SLOT_S + _DELAY_IN_SLOT_S[feed.kind]
    is_late = lacks_a_day(feed, until_s, now_s)
    due_s = now_s + RETRY_S if is_late else _next_publication(feed, now_s).timestamp()
    return due_s + random.uniform(0, JITTER_S)


def _next_publication(feed: Feed, now_s: float) -> datetime:
    name, clock = _PUBLISHED[feed.kind]
    now = datetime.fromtimestamp(now_s, ZoneInfo(name))
    today = datetime.combine(now.date(), clock, now.tzinfo)
    return today if now < today else today + timedelta(1)
