"""The site's last weeks, as far as they tell what a kW of peak is worth."""

import numpy as np
from msgspec import Struct, field

from app.model.arrays import Floats

HALF_HOURS = 48


class PastDays(Struct, frozen=True):
    """Today's prices and load, and past days' costs; see `planning/hindsight.py`.

    It is kept only under a demand charge.
    """

    day: int | None = None
    """The local day of the next three fields, which are by half hour."""
    price_per_mwh: Floats | None = None
    """As expected when the day's first car came."""
    export_per_mwh: Floats | None = None
    building_kw: Floats = field(default_factory=lambda: np.zeros(HALF_HOURS))
    curves: dict[str, Floats] = {}
    """By a charge's `hours_key`: for each day, a row of caps in kW and a row of the least energy
    cost under each. The first cap is the lowest under which the day's cars fit."""
