"""What chargers have fetched. Redis takes the records; each decision keeps those that it knew."""

from collections.abc import Iterable

from msgspec import Struct, field
from msgspec.structs import astuple

from app.model.events import ConnectorRating


class PollRecord(Struct, frozen=True, array_like=True):
    """One charger's latest poll. The Redis script writes these fields in this order."""

    serial: int
    """The decision that it was answered from."""
    power_kw: float
    fallback_kw: float
    valid_until_s: float
    """Zero for a setpoint that was sent and not confirmed: it adds to the record before it."""
    power_until_s: float = 0


def updated(
    records: dict[str, PollRecord], news: Iterable[tuple[str, PollRecord]]
) -> dict[str, PollRecord]:
    records = dict(records)
    for name, record in news:
        if name not in records or record.serial >= records[name].serial:
            is_unconfirmed = name in records and not record.valid_until_s
            records[name] = highest(record, records[name]) if is_unconfirmed else record
    return records


def highest(one: PollRecord, other: PollRecord) -> PollRecord:
    return PollRecord(*map(max, astuple(one), astuple(other)))


class PollBook(Struct, frozen=True):
    """Kept in the site's row, beside the checkpoint."""

    records: dict[str, PollRecord] = {}
    awaited: tuple[str, ...] = ()
    """Chargers whose next poll may free power for others, or for themselves."""
    redis_since: int | None = None
    """Changes when Redis loses its records. None if Redis gave none."""
    connectors: dict[str, ConnectorRating] = field(name="bays", default_factory=dict)
    """The connectors of the site's stations, by charger id."""


class ConnectorOffer(Struct, frozen=True):
    """What a decision wants of one connector."""

    has_car: bool
    power_kw: float
    until_s: float
    """When the car goes from its power to its fallback."""
    fallback_kw: float
    share_kw: float
    """For a car that plugs in unheard. It is no less than the fallback."""
    hold_s: float
    """How long such a car must get nothing first."""
    valid_until_s: float
    """That of the decision."""
    wiring: ConnectorRating
    is_awaited: bool
    allows_lending: bool | None = None
    """What the station is to be told of its car. None if there is nothing to change."""

    @property
    def draw_kw(self) -> float:
        """What counts on the fuse: a discharge frees no headroom."""
        return max(self.power_kw, 0)
