"""Each run's cost, energy and shortfall over a period."""

import math
from collections.abc import Sequence

from msgspec.structs import asdict, replace
from sqlalchemy import Connection

from app.model.codec import decode
from app.model.pricing.saving import UNCONTROLLED, Costs, Saving, saving_of
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.live.summary import Summary
from app.service.running.history import daily_totals
from app.service.running.history.demand_costs import DemandCosts, DemandLine
from app.store.postgres.queries.history import ledger, shadows
from app.store.postgres.queries.site import sites
from app.store.postgres.tables import LIVE

NEGLIGIBLE_KWH = 1e-6


class Figures(Saving, frozen=True):
    """One run's cost, energy and shortfall over a period."""

    policy: str
    live: bool
    complete: bool
    error: str | None
    cost: float
    energy_cost: float
    demand_cost: float
    demand_lines: list[DemandLine]
    energy_kwh: float
    unpriced_kwh: float
    cost_per_mwh: float | None
    cars: int
    cars_short: int
    shortfall_kwh: float
    mean_delay_minutes: float | None
    worst_delay_minutes: float
    peak_kw: float
    pauses: int
    storage_cost: float = 0
    """The part of `energy_cost` that batteries and lending added. Negative where they paid."""
    building_cost: float = 0
    """The cost of the building's energy, less what its export earned. It is not in `cost`."""
    lent_kwh: float = 0
    refill_kwh: float = 0
    """The energy that replaced `lent_kwh`. It is not in `energy_kwh`."""

    @property
    def costs(self) -> Costs:
        cars = self.energy_kwh - self.unpriced_kwh, self.energy_cost - self.storage_cost
        return Costs(*cars, self.storage_cost, self.demand_cost, self.building_cost)

    @property
    def energy_per_mwh(self) -> float | None:
        priced_kwh = self.costs.energy_kwh + self.refill_kwh
        return 1000 * self.costs.cars_cost / priced_kwh if priced_kwh > NEGLIGIBLE_KWH else None


def measure(
    conn: Connection,
    head: sites.Head,
    states: Sequence[shadows.ShadowState],
    start_s: float | None = None,
    end_s: float | None = None,
) -> tuple[range, list[Figures]]:
    """Return the slots that were counted, and each run's figures, the live run first."""
    slots = _slots(conn, head, start_s, end_s)
    # Whole days that are over come from the totals, and the ends from the figures by slot.
    days = range(_day_up(slots.start), _day_down(min(slots.stop, head.slot)))
    if days:
        totals = ledger.totals_in(conn, head.id, days)
        totals += daily_totals.tally(conn, head.id, range(slots.start, days.start))
        totals += daily_totals.tally(conn, head.id, range(days.stop, slots.stop))
    else:
        totals = daily_totals.tally(conn, head.id, slots)
    if end_s is None:
        totals += _ahead_of_the_clock(conn, head, slots.start)
    demand = DemandCosts(conn, head.id, slots, totals)
    live = _figures(decode(head.summary, Summary).policy, LIVE, totals, demand.of(LIVE))
    others = [
        replace(
            _figures(state.policy, state.policy, totals, demand.of(state.policy)),
            complete=state.since_s is None or state.since_s <= slots.start * SLOT_S,
            error=state.error,
        )
        for state in states
    ]
    greedy = next((f for f in (*others, live) if f.policy == UNCONTROLLED), None)
    return slots, [_with_saving(figures, greedy) for figures in (live, *others)]


def _ahead_of_the_clock(conn: Connection, head: sites.Head, first_slot: int) -> list[ledger.Total]:
    """Return totals of future slots, where a clock that was ahead has left real energy."""
    ahead = range(max(head.slot + 1, first_slot), decode(head.summary, Summary).top_slot + 1)
    totals = []
    for day in ledger.days_in_use(conn, head.id, ahead) if ahead else ():
        slots = range(max(day * DAY_SLOTS, ahead.start), (day + 1) * DAY_SLOTS)
        totals += daily_totals.tally(conn, head.id, slots)
    return totals


def _day_down(slot: int) -> int:
    return slot - slot % DAY_SLOTS


def _day_up(slot: int) -> int:
    return _day_down(slot + DAY_SLOTS - 1)


def _slots(conn: Connection, head: sites.Head, start_s: float | None, end_s: float | None) -> range:
    """Round a period outward: to slots, or to UTC days where retention has left only totals."""
    start = slot_of(head.created_s if start_s is None else start_s)
    stop = head.slot + 1 if end_s is None else min(head.slot + 1, math.ceil(end_s / SLOT_S))
    kept = ledger.first_kept_day(conn, head.id) * DAY_SLOTS
    start = _day_down(start) if start < kept else start
    return range(start, max(start, _day_up(stop) if stop < kept else stop))


def _figures(
    policy: str, run: str, totals: Sequence[ledger.Total], demand: list[DemandLine]
) -> Figures:
    own = [total for total in totals if total.run == run]
    sums = {name: sum(getattr(total, name) for total in own) for name in ledger.SUMS}
    # What a battery holds at the end, more or less than at the start, counts at the mean price.
    mean_per_mwh = sums.pop("price_sum") / (sums.pop("priced_slots") or 1)
    stored_worth = sums.pop("stored_kwh") * mean_per_mwh / 1000
    sums["energy_cost"] -= stored_worth
    sums["storage_cost"] -= stored_worth
    sums["energy_kwh"] -= sums["refill_kwh"]
    demand_cost = sum(line.cost for line in demand)
    cost = sums["energy_cost"] + demand_cost
    priced_kwh = sums["energy_kwh"] - sums["unpriced_kwh"]
    delay_s = sums.pop("delay_s")
    return Figures(
        policy=policy,
        live=run == LIVE,
        complete=True,
        error=None,
        cost=cost,
        demand_cost=demand_cost,
        demand_lines=demand,
        cost_per_mwh=1000 * cost / priced_kwh if priced_kwh > NEGLIGIBLE_KWH else None,
        mean_delay_minutes=delay_s / 60 / sums["cars"] if sums["cars"] else None,
        worst_delay_minutes=max((total.worst_delay_s for total in own), default=0) / 60,
        peak_kw=max((total.peak_kw for total in own), default=0),
        **sums,
    )


def _with_saving(own: Figures, greedy: Figures | None) -> Figures:
    if not (greedy and greedy.complete and own.complete):
        return own
    return replace(own, **asdict(saving_of(own.costs, greedy.costs)))
