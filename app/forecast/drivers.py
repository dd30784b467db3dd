import numpy as np
from msgspec import Struct

from app.model.arrays import Floats
from app.model.results import Session
from app.model.site import Site


class DriverHabits(Struct, frozen=True):
    def after(self, closed: list[Session]) -> "DriverHabits":
        return self


def leave_risk_per_mwh(
    site: Site,
    habits: DriverHabits,
    arrival_s: Floats,
    end_s: Floats,
    now_s: float,
    times_s: Floats,
) -> Floats:
    return np.zeros((len(arrival_s), len(times_s)))
