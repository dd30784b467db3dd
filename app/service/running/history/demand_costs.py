"""A run's demand charges, calculated from its totals."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

from msgspec import Struct
from sqlalchemy import Connection

from app.control import billing
from app.forecast.calendar import local_day
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.running.history import daily_totals
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.site import sites

MAX_MONTH_DAYS = 31


class DemandLine(Struct, frozen=True):
    index: int | None
    """The charge's place in `demand_charges`; None for `demand_charge_per_kw`."""
    billed_kw: float
    cost: float


class DemandCosts:
    """The demand charges of the billing periods that some slots touch, for peaks in those slots.

    A period's `demand_charges` are the last that were set in it, so a wrong price can be corrected.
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
            whole_days = range(midnight - (max(months) + 1) * MAX_MONTH_DAYS * DAY_SLOTS, midnight)
            self._earlier = ledger.totals_in(conn, site_id, whole_days)
            self._earlier += daily_totals.tally(conn, site_id, range(midnight, slots.start))

    def of(self, run: str) -> list[DemandLine]:
        own = [total for total in self._totals if total.run == run]
        lines = _at_any_hour(own)
        for site, start_s in reversed(self._periods):
            earlier = [t for t in self._earlier if t.run == run and t.period_s < start_s]
            lines += _by_charge(site, start_s, [*own, *earlier])
        return lines

    def _charged_periods(self) -> list[tuple[Site, float]]:
        """Return the last terms and the start of each period that has demand charges."""
        since, periods = [slot for slot, _ in self._terms], []
        slot = self._slots.stop - 1
        while slot >= self._slots.start and (index := bisect_right(since, slot)):
            site = sites.parse_settings(self._terms[index - 1][1])
            start_s = billing.period_start_s(site, slot * SLOT_S)
            if site.demand_charges:
                periods.append((site, start_s))
            slot = slot_of(start_s) - 1
        return periods


def _at_any_hour(totals: Sequence[ledger.Total]) -> list[DemandLine]:
    most_expensive = {
        total.period_s: total for total in sorted(totals, key=lambda t: t.demand_cost)
    }
    return [
        DemandLine(None, total.peak_kw, total.demand_cost)
        for _, total in sorted(most_expensive.items())
        if total.demand_cost
    ]


def _by_charge(site: Site, start_s: float, totals: Sequence[ledger.Total]) -> Iterator[DemandLine]:
    period = billing.period_of(site.billing_day, local_day(site.timezone, slot_of(start_s)))
    for index, charge in enumerate(site.demand_charges):
        peaks = billing.highest(
            (day, kw)
            for total in totals
            for key, day, kw in total.daily_peaks or ()
            if key == charge.hours_key
        )
        if cost := billing.demand_cost(site, charge, peaks, period):
            billed_kw = billing.billed_kw(charge, billing.by_period(site, peaks), period)
            yield DemandLine(index, billed_kw, cost)
