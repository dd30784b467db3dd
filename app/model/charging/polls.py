"""Which setpoints the chargers have fetched. Redis records it, and each decision keeps a copy."""

from collections.abc import Iterable

from msgspec import Struct, field
from msgspec.structs import astuple

from app.model.events import ConnectorRating


class PollRecord(Struct, frozen=True, array_like=True):
    """One charger's latest poll. The Redis script writes these fields in this order."""

    serial: int
    """The serial number of the decision that the setpoint came from."""
    power_kw: float
    fallback_kw: float
    valid_until_s: float
    """Zero for a setpoint that was sent but not confirmed. It is merged with the last record."""
    power_until_s: float = 0


def updated(
    records: dict[str, PollRecord], incoming: Iterable[tuple[str, PollRecord]]
) -> dict[str, PollRecord]:
    """Return the records with newer ones applied. An unconfirmed one can only raise a value."""
    records = dict(records)
    for name, record in incoming:
        if name not in records or record.serial >= records[name].serial:
            is_unconfirmed = name in records and not record.valid_until_s
            records[name] = highest(record, records[name]) if is_unconfirmed else record
    return records


def highest(one: PollRecord, other: PollRecord) -> PollRecord:
    return PollRecord(*map(max, astuple(one), astuple(other)))


class PollBook(Struct, frozen=True):
    """The poll records that the last decision knew. They are stored in the site's row."""

    records: dict[str, PollRecord] = {}
    awaited: tuple[str, ...] = ()
    """Chargers whose next poll may free power for others, or for themselves."""
    redis_since: int | None = None
    """A token that changes when Redis loses its records. None if Redis gave none."""
    connectors: dict[str, ConnectorRating] = field(name="bays", default_factory=dict)
    """The connectors of the site's stations, by charger id."""


class ConnectorOffer(Struct, frozen=True):
    """What a decision asks of one OCPP connector."""

    has_car: bool
    power_kw: float
    until_s: float
    """When the car goes from its power to its fallback."""
    fallback_kw: float
    share_kw: float
    """The limit for a car that plugs in while the station is offline; at least the fallback."""
    hold_s: float
    """How long such a car must wait at zero first."""
    valid_until_s: float
    """When the decision expires."""
    wiring: ConnectorRating
    is_awaited: bool
    allows_lending: bool | None = None
    """Whether the station is to allow its car to discharge. None if nothing is to change."""

    @property
    def draw_kw(self) -> float:
        """The power that counts on the fuse. A discharge frees no headroom."""
        return max(self.power_kw, 0)
