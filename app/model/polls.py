"""What chargers have fetched. Redis takes the records; each decision keeps those that it knew."""

from msgspec import Struct


class PollRecord(Struct, frozen=True, array_like=True):
    """One charger's latest poll. The Redis script writes these fields in this order."""

    serial: int
    """The decision that it was answered from."""
    power_kw: float
    fallback_kw: float
    valid_until_s: float


class PollBook(Struct, frozen=True):
    """Kept in the site's row, beside the checkpoint."""

    records: dict[str, PollRecord] = {}
    awaited: tuple[str, ...] = ()
    """Chargers whose next poll may free power for others, or for themselves."""
    redis_since: int | None = None
    """Changes when Redis loses its records. None if Redis gave none."""
