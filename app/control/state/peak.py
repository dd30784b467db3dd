"""The billing period's peak so far: power that is already paid for."""

from collections.abc import Iterable

from msgspec import Struct

from app.control.billing import period_start_s
from app.model.results import Usage
from app.model.site import Site
from app.model.slots import SLOT_H, SLOT_S, slot_of

OPEN_SLOTS = 12
"""A meter reading can still correct the peak this many slots back."""


class Peak(Struct, frozen=True):
    period_start_s: float = 0
    settled_kw: float = 0
    open_kwh: dict[int, float] = {}
    """Energy by slot, for the windows that can still change."""
    paid_kw: float = 0

    def after(self, site: Site, usage: Iterable[Usage], now_s: float) -> "Peak":
        start_s = period_start_s(site, now_s)
        width = site.demand_window_minutes * 60 // SLOT_S
        by_slot = dict(self.open_kwh)
        for used in usage:
            by_slot[used.slot] = by_slot.get(used.slot, 0) + used.cars_kwh + used.building_kwh
        first_open = (slot_of(now_s) - OPEN_SLOTS) // width
        windows: dict[int, float] = {}
        for slot, energy_kwh in by_slot.items():
            if slot * SLOT_S >= start_s:
                mean_kw = energy_kwh / (width * SLOT_H)
                windows[slot // width] = windows.get(slot // width, 0) + mean_kw
        settled_kw = self.settled_kw if start_s <= self.period_start_s else 0
        settled_kw = max([settled_kw, *(kw for w, kw in windows.items() if w < first_open)])
        still_open = {slot: kwh for slot, kwh in by_slot.items() if slot // width >= first_open}
        return Peak(start_s, settled_kw, still_open, max([settled_kw, *windows.values()]))
