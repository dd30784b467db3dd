"""Cars that are expected, once or every week."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from msgspec import Struct

from app.model.drivers.drivers import WEEKDAYS
from app.model.events import MAX_STAY_S, Booking

LATE_S = 3600
"""A booked car that is this late counts as missing, and its capacity is released."""
EARLY_S = 6 * 3600
"""A car may take over its booking this long before the booked time."""


class Booked(Struct, frozen=True, kw_only=True):
    id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    max_power_kw: float
    charger_id: str | None = None
    driver_id: str | None = None
    weekdays: list[str] = []
    """The weekdays of arrival on which it repeats, at the same local times. Empty for once."""
    target_soc_percent: float | None = None
    battery_kwh: float | None = None
    taken_s: float | None = None
    session_id: str | None = None

    @property
    def is_named(self) -> bool:
        return bool(self.charger_id or self.driver_id)

    def is_for(self, charger_id: str, driver_id: str | None) -> bool:
        """Return whether this arrival matches. A driver's booking applies at any charger."""
        if self.driver_id and driver_id:
            return self.driver_id == driver_id
        return self.charger_id == charger_id

    def stays(self, zone: ZoneInfo, now_s: float, until_s: float) -> Iterator[Booking]:
        """Yield the booked stays that have not ended and that begin by `until_s`."""
        for arrival_s, departure_s in self._times_s(zone, now_s, until_s):
            if departure_s > now_s and self.arrival_s <= arrival_s <= until_s:
                wanted = self.energy_kwh, self.max_power_kw, self.charger_id
                yield Booking(arrival_s, departure_s, *wanted, holds=self.is_named)

    def is_taken(self, stay: Booking) -> bool:
        return self.taken_s is not None and self.taken_s >= stay.arrival_s

    def _times_s(self, zone: ZoneInfo, now_s: float, until_s: float) -> list[tuple[float, float]]:
        if not self.weekdays:
            return [(self.arrival_s, self.departure_s)]
        arrival, departure = (
            datetime.fromtimestamp(t, zone) for t in (self.arrival_s, self.departure_s)
        )
        first, last = (int((t - self.arrival_s) // 86_400) for t in (now_s - MAX_STAY_S, until_s))
        return [
            ((arrival + shift).timestamp(), (departure + shift).timestamp())
            for shift in map(timedelta, range(max(first, 0), last + 2))
            if WEEKDAYS[(arrival + shift).weekday()] in self.weekdays
        ]
