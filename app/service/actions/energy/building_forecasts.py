"""Posted forecasts of the building's load and solar output."""

from collections.abc import Sequence

import numpy as np

from app.model.energy.building import BuildingInterval, by_slot
from app.model.errors import InputError
from app.model.events import BuildingForecast
from app.model.slots import DAY_SLOTS
from app.service.actions.pricing.prices import check_intervals
from app.service.context import Service
from app.service.write_path import lock_site

KEPT_SLOTS = 7 * DAY_SLOTS


def post(
    service: Service, site_id: str, circuit: str | None, intervals: Sequence[BuildingInterval]
) -> int:
    """Store a forecast, and return how many slots of the next week it covers."""
    check_intervals(intervals)
    with lock_site(service, site_id) as locked:
        if circuit is not None and locked.site.circuit(circuit) is None:
            raise InputError("circuit", f"there is no circuit {circuit!r}")
        load_kw, solar_kw = by_slot(intervals, locked.slot, KEPT_SLOTS)
        if slots := int((~np.isnan(load_kw) | ~np.isnan(solar_kw)).sum()):
            locked.decide("forecast", BuildingForecast(circuit, locked.slot, load_kw, solar_kw))
        return slots
