"""Prices in another currency, by a fixed rate or by the ECB's daily reference rates."""

import re
from datetime import date, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from app.feeds.web import FetchError, Web
from app.model.pricing.prices import PriceInterval
from app.model.slots import to_datetime

MAX_BYTES, MAX_S = 2_000_000, 30
LAG = timedelta(2)
"""The age of the rate for a day's prices: their auction is the day before, ahead of its rate."""
MAX_RATE_AGE = timedelta(10)
_MARKET_ZONE = ZoneInfo("Europe/Berlin")
_DAY = re.compile(r"""<Cube\s+time=["'](\d{4}-\d\d-\d\d)["']\s*>(.*?)</Cube>""", re.DOTALL)
_RATE = re.compile(r"""currency=["']([A-Z]{3})["']\s+rate=["'](\d{1,9}(?:\.\d+)?)["']""")


def at_rate(interval: PriceInterval, rate: float) -> PriceInterval:
    return PriceInterval(interval.start_s, interval.end_s, round(interval.price_per_mwh * rate, 6))


def by_ecb(
    intervals: list[PriceInterval], source: str, target: str, base: str, now_s: float
) -> list[PriceInterval]:
    """Convert each day by the last rate before its auction, so a price never changes later."""
    rates = {
        day: per_euro[target] / per_euro[source]
        for day, per_euro in _per_euro(base, int(now_s // 3600)).items()
        if per_euro.get(source) and per_euro.get(target)
    }
    if not rates or max(rates) < to_datetime(now_s).date() - MAX_RATE_AGE:
        cause = f"the ECB has no recent rate from {source} to {target}"
        raise FetchError(f"{cause}; give the feed an exchange_rate")

    def rate(time_s: float) -> float:
        latest = to_datetime(time_s).astimezone(_MARKET_ZONE).date() - LAG
        return rates[max((day for day in rates if day <= latest), default=min(rates))]

    return [at_rate(interval, rate(interval.start_s)) for interval in intervals]


@lru_cache(maxsize=1)
def _per_euro(base: str, _hour: int) -> dict[date, dict[str, float]]:
    """Return the rates of the last 90 days. The hour is there to expire the cache."""
    try:
        reply = Web(base, MAX_BYTES, MAX_S).request(f"{base}/eurofxref-hist-90d.xml")
        days = {
            date.fromisoformat(day): {"EUR": 1.0} | {c: float(r) for c, r in _RATE.findall(rates)}
            for day, rates in _DAY.findall(reply.content().decode(errors="replace"))
        }
        if not days:
            raise FetchError("the reply holds no rates")
    except (FetchError, ValueError) as error:
        raise FetchError(f"the ECB's exchange rates: {error}") from None
    return days
