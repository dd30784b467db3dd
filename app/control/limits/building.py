"""The building's own load on the limits."""

from collections.abc import Mapping

import numpy as np

from app.control.limits.wiring import Row
from app.forecast.building import Meter, forecast_net_kw
from app.model.arrays import Floats
from app.model.site import Site
from app.model.slots import SLOT_S


def meters_on(site: Site, circuit: str | None, meters: Mapping[str, Meter]) -> list[Meter]:
    """The circuit's own meter or, without one, the nearest meters below it."""
    if (own := meters.get(circuit or "")) is not None:
        return [own]
    below = [c.id for c in site.circuits if c.parent == circuit] if meters else []
    return [meter for name in below for meter in meters_on(site, name, meters)]


def room_beside(
    site: Site, rows: tuple[Row, ...], limit: Floats, meters: Mapping[str, Meter], now_s: float
) -> tuple[Floats, Floats]:
    room, blind = limit.copy(), limit[:, : 86_400 // SLOT_S].min(axis=1)
    for place, row in enumerate(rows):
        if not (metered := meters_on(site, row.circuit, meters)):
            continue
        other, highest = np.zeros(limit.shape[1]), 0.0
        for meter in metered:
            load = forecast_net_kw(site, meter, now_s, limit.shape[1])
            if row.phase is not None:
                load = meter.net_a[row.phase] + (load - meter.net_kw) * 1000 / (3 * row.voltage_v)
            other += load
            highest += meter.highest[0 if row.phase is None else 1 + row.phase]
        # Exported solar never lifts a limit: a cloud is quicker than a charger.
        room[place] -= np.maximum(other, 0)
        blind[place] = (blind[place] - highest) * site.stale_share
        if any(meter.is_stale(site, now_s) for meter in metered):
            room[place] = np.minimum(room[place], (limit[place] - highest) * site.stale_share)
    return np.maximum(room, 0), np.maximum(blind, 0)


def building_kw(site: Site, meters: Mapping[str, Meter], now_s: float, slots: int) -> Floats:
    """The whole site's other load less its solar output, in each slot from the present one."""
    total = np.zeros(slots)
    for meter in meters_on(site, None, meters):
        total += forecast_net_kw(site, meter, now_s, slots)
    return total
