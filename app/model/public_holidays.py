"""Each country's public holidays."""

from datetime import date
from functools import lru_cache


@lru_cache(maxsize=256)
def public_holidays(code: str, year: int) -> tuple[date, ...]:
    """Return a year's public holidays. `code` is an ISO 3166 country, or country and region."""
    import holidays  # slow to load, and most sites never need it

    country, _, region = code.partition("-")
    return tuple(holidays.country_holidays(country, subdiv=region or None, years=year))
