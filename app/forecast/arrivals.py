from msgspec import Struct

from app.model.arrays import Floats
from app.model.events import Arrival
from app.model.site import Site


class ArrivalHabits(Struct, frozen=True):
    def after(self, site: Site, arrivals: list[Arrival], now_s: float) -> "ArrivalHabits":
        return self


def expected_arrivals(
    site: Site, habits: ArrivalHabits, booked: Floats, now_s: float, until_s: float
) -> Floats:
    return booked
