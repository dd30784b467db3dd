"""What a run's peaks cost, from its totals."""

from bisect import bisect_right
from collections.abc import Sequence

from sqlalchemy import Connection

from app.control import billing
from app.forecast.calendar import local_day
from app.model.site import Site
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.running import daily_totals
from app.store.postgres.queries import ledger, sites


class DemandCosts:
    """Of the billing periods that some slots touch, for the peaks within those slots.

    A period's `demand_charges` are the last that were set in it, so a wrong price can be mended.
    """

    def __init__(
        self, conn: Connection, site_id: str, slots: range, totals: Sequence[ledger.Total]
    ) -> None:
        self._totals, self._slots = totals, slots
        self._terms = ledger.terms_of(conn, site_id)
        self._periods = self._charged_periods()
        months = [
            c.ratchet_months
            for s, _ in self._periods
            for c in s.demand_charges
            if c.ratchet_percent
        ]
        self._earlier: list[ledger.Total] = []
        if months:
            midnight = slots.start - slots.start % DAY_SLOTS
            whole_days = range(midnight - (max(months) + 1) * 31 * DAY_SLOTS, midnight)
            self._earlier = ledger.totals_in(conn, site_id, whole_days)
            self._earlier += daily_totals.tally(conn, site_id, range(midnight, slots.start))

    def of(self, run: str) -> float:
        own = [total for total in self._totals if total.run == run]
        at_any_hour: dict[float, float] = {}
        for total in own:
            at_any_hour[total.period_s] = max(at_any_hour.get(total.period_s, 0), total.demand_cost)
        cost = sum(at_any_hour.values())
        for site, start_s in self._periods:
            earlier = [t for t in self._earlier if t.run == run and t.period_s < start_s]
            period = billing.period_of(site.billing_day, local_day(site.timezone, slot_of(start_s)))
            for charge in site.demand_charges:
                peaks = billing.highest(
                    (day, kw)
                    for total in (*own, *earlier)
                    for key, day, kw in total.daily_peaks or ()
                    if key == charge.hours_key
                )
                cost += billing.demand_cost(site, charge, peaks, period)
        return cost

    def _charged_periods(self) -> list[tuple[Site, float]]:
        """Each one's last terms, and its start."""
        since, periods = [slot for slot, _ in self._terms], []
        slot = self._slots.stop - 1
        while slot >= self._slots.start and (index := bisect_right(since, slot)):
            site = sites.parse_settings(self._terms[index - 1][1])
            start_s = billing.period_start_s(site, slot * SLOT_S)
            if site.demand_charges:
                periods.append((site, start_s))
            slot = slot_of(start_s) - 1
        return periods
