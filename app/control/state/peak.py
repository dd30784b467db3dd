"""The peaks so far: power that is already paid for."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np
from msgspec import Struct

from app.control import billing
from app.control.billing import DailyPeaks
from app.model.pricing.tariffs import DemandCharge
from app.model.results import Usage
from app.model.site.settings import Site
from app.model.slots import SLOT_H, SLOT_S, slot_of

OPEN_SLOTS = 12
"""A meter reading can still correct the peak this many slots back."""


class Peak(Struct, frozen=True):
    """The billing period's peaks, and the energy of the latest slots."""

    period_start_s: float = 0
    settled_kw: float = 0
    """The period's peak in the metering windows that can no longer change."""
    open_kwh: dict[int, float] = {}
    """Energy by slot, for the windows that can still change."""
    paid_kw: float = 0
    """The billing period's peak, at any hour."""
    settled_days: dict[str, DailyPeaks] = {}
    """By the `hours_key` of each of `demand_charges`: the days that can still be billed."""

    def after(self, site: Site, usage: Iterable[Usage], now_s: float) -> "Peak":
        """Return the peaks after this usage. They reset when a new billing period begins."""
        start_s, width = billing.period_start_s(site, now_s), site.window_width_slots
        by_slot = dict(self.open_kwh)
        for used in usage:
            by_slot[used.slot] = by_slot.get(used.slot, 0) + used.grid_kwh
        first_open = (slot_of(now_s) - OPEN_SLOTS) // width
        windows: dict[int, float] = {}
        for slot, energy_kwh in by_slot.items():
            if slot * SLOT_S >= start_s:
                mean_kw = energy_kwh / (width * SLOT_H)
                windows[slot // width] = windows.get(slot // width, 0) + mean_kw
        settled_kw = self.settled_kw if start_s <= self.period_start_s else 0
        settled_kw = max([settled_kw, *(kw for w, kw in windows.items() if w < first_open)])
        still_open = {slot: kwh for slot, kwh in by_slot.items() if slot // width >= first_open}
        closed = {slot: kwh for slot, kwh in by_slot.items() if slot not in still_open}
        days = {
            charge.hours_key: _billable(site, self._settled_with(site, charge, closed))
            for charge in site.demand_charges
        }
        return Peak(start_s, settled_kw, still_open, max([settled_kw, *windows.values()]), days)

    def by_day(self, site: Site, charge: DemandCharge, today: int) -> DailyPeaks:
        """Return a charge's daily peaks, including the windows that can still change."""
        if charge not in site.demand_charges:  # it is `demand_charge_per_kw`
            return {today: self.paid_kw}
        return self._settled_with(site, charge, self.open_kwh)

    def _settled_with(self, site: Site, charge: DemandCharge, kwh: dict[int, float]) -> DailyPeaks:
        settled = self.settled_days.get(charge.hours_key, {})
        if not kwh:
            return settled
        slots = sorted(kwh)
        more = billing.daily_peaks(site, charge, np.array(slots), np.array([kwh[s] for s in slots]))
        return billing.highest([*settled.items(), *more.items()])


def _billable(site: Site, peaks: DailyPeaks) -> DailyPeaks:
    """Keep the latest day, and the highest days of each period that a ratchet can reach."""
    top_days = max(charge.top_days for charge in site.demand_charges)
    months = max(charge.ratchet_months for charge in site.demand_charges)
    days = sorted(peaks, reverse=True)
    periods = groupby(days, lambda day: billing.period_of(site.billing_day, day))
    tops = [sorted(own, key=peaks.__getitem__)[-top_days:] for _, own in periods][: months + 1]
    return {day: peaks[day] for own in [days[:1], *tops] for day in own}
