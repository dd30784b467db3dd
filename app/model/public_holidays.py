"""Each country's public holidays."""

from datetime import date
from functools import lru_cache


@lru_cache(maxsize=256)
def public_holidays(code: str, year: int) -> tuple[date, ...]:
    """`code` is of ISO 3166: a country, or a country and its region."""
    import holidays  # slow to load, and most sites never need it

    country, _, region = code.partition("-")
    return tuple(holidays.country_holidays(country, subdiv=region or None, years=year))
