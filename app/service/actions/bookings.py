"""Cars that are expected."""

import hashlib
from collections import Counter
from collections.abc import Sequence

from app.model.errors import InputError
from app.model.events import Booking
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.write_path import lock_site
from app.store.postgres.queries import bookings

MAX_BOOKINGS = 20_000


def post(service: Service, site_id: str, posted: Sequence[tuple[str | None, Booking]]) -> int:
    """Each booking comes with its id, if it has one. Returns how many are still to arrive."""
    by_id: dict[str, Booking] = {}
    alike: Counter[Booking] = Counter()
    for index, (name, booking) in enumerate(posted):
        if name is None:
            # Named by its values and its place among its likes, so a retry names it the same.
            alike[booking] += 1
            values = (
                booking.arrival_s,
                booking.departure_s,
                booking.energy_kwh,
                booking.max_power_kw,
            )
            name = hashlib.sha256(repr((values, alike[booking])).encode()).hexdigest()[:32]
        if name in by_id:
            raise InputError(f"arrivals.{index}.booking_id", "appears twice")
        by_id[name] = booking
    with lock_site(service, site_id) as locked:
        if bookings.save(locked.conn, site_id, by_id, locked.now_s) > MAX_BOOKINGS:
            cause = f"would give the site more than {MAX_BOOKINGS:,} bookings, which is the limit"
            raise ConflictError("arrivals", cause)
        return sum(b.arrival_s >= locked.now_s and b.energy_kwh > 0 for b in by_id.values())
