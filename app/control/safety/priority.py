"""When not every promise fits, those of a higher priority are kept first."""

import numpy as np

from app.control.safety.reserve import ReserveBuilder
from app.model.arrays import Floats, any_of


def kept_kwh(reserves: ReserveBuilder, owed_kwh: Floats) -> Floats:
    """Return what each car is owed, less what the lower priorities must give up."""
    priority = reserves.cars.asked.priority
    if not any_of(priority):
        return owed_kwh
    levels = np.unique(priority[owed_kwh > 0])[::-1]
    if len(levels) < 2 or reserves.best(owed_kwh).meets_all:
        return owed_kwh
    kept: Floats = owed_kwh * (priority == levels[0])
    held = reserves.best_without_losers(kept)
    for level in levels[1:]:
        need_kwh = owed_kwh * (priority == level)
        fits_kwh = kept - held.unmet_kwh
        if (together := reserves.best(fits_kwh + need_kwh)).meets_all:
            held = together._replace(unmet_kwh=held.unmet_kwh)
        else:
            held, unmet_kwh = reserves.add_cars(held, fits_kwh, need_kwh)
            need_kwh = need_kwh - unmet_kwh
        kept = kept + need_kwh
    reserves.kept = held.reserve
    return kept
