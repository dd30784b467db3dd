"""The demand charges as rows and columns of the hindsight programme."""

import numpy as np

from app.control import billing
from app.control.planning.solver.highs import Builder
from app.control.planning.solver.lp import PER_MONEY, Programme
from app.forecast.calendar import to_local
from app.model.arrays import Ints
from app.model.pricing.tariffs import DemandCharge
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS
from app.simulation.case import Case

UNDER_STEP_KW = 1e-3
"""How far below a step's threshold the billed power must stay to avoid that step."""


def add_charge(programme: Programme, case: Case, site: Site, charge: DemandCharge) -> None:
    """Add the charge as it is billed, to a programme whose blocks are the slots of the run."""
    lp = programme.lp
    slots, width = np.arange(case.first_slot, case.end_slot), site.window_width_slots
    _, first, window = np.unique(slots // width, return_index=True, return_inverse=True)
    days, day = np.unique(to_local(site.timezone, slots[first]) // DAY_SLOTS, return_inverse=True)
    in_period = [billing.period_of(site.billing_day, each) for each in days.tolist()]
    periods, period = np.unique(in_period, return_inverse=True)

    day_kw = lp.columns(np.zeros(len(days)), 0, np.inf)
    headroom_kw = np.bincount(window, -case.other_kw) / width
    rows = lp.rows(
        -np.inf, np.where(billing.counts(site, charge, slots[first]), headroom_kw, np.inf)
    )
    lp.entries(rows[window[programme.block]], programme.flows, programme.sign / width)
    lp.entries(rows, day_kw[day], -1)
    own_kw = _mean_of_top_days(lp, charge, day_kw, period)
    max_kw = _max_load_kw(case) + sum(b.max_charge_kw for b in site.batteries) + charge.min_kw
    for place, number in enumerate(periods.tolist()):
        if billing.is_billed(site, charge, number):
            earlier = own_kw[max(place - charge.ratchet_months, 0) : place]
            billed = lp.columns(np.array([charge.price_per_kw * PER_MONEY]), charge.min_kw, np.inf)
            _at_most(lp, own_kw[place : place + 1], 1, billed)
            _at_most(lp, earlier, charge.ratchet_percent / 100, billed)
            _add_steps(lp, charge, billed, max_kw)


def _max_load_kw(case: Case) -> float:
    load_kw = np.maximum(case.other_kw, 0)
    for stay in case.stays:
        load_kw[case.span(stay)] += stay.max_power_kw
    return float(load_kw.max())


def _mean_of_top_days(lp: Builder, charge: DemandCharge, day_kw: Ints, period: Ints) -> Ints:
    """Add a column per period for the mean of its k highest days, and return the columns.

    That mean is the minimum, over all thresholds, of the threshold plus 1/k of the days' excess
    over it, which a linear programme can express.
    """
    own_kw, threshold_kw = (lp.columns(np.zeros(period[-1] + 1), 0, np.inf) for _ in range(2))
    above_kw = lp.columns(np.zeros(len(day_kw)), 0, np.inf)
    by_day = _at_most(lp, day_kw, 1, threshold_kw[period])
    lp.entries(by_day, above_kw, -1)
    lp.entries(_at_most(lp, threshold_kw, 1, own_kw)[period], above_kw, 1 / charge.top_days)
    return own_kw


def _add_steps(lp: Builder, charge: DemandCharge, billed: Ints, max_kw: float) -> None:
    """Add a binary variable for each step, which must be 1 for the billed power to reach it."""
    steps = [step for step in charge.steps if 0 < step.from_kw <= max_kw]
    if not steps:
        return
    rises = np.diff([charge.step_price(0), *(step.price for step in steps)])
    tops_kw = np.array([*(step.from_kw - UNDER_STEP_KW for step in steps), max_kw])
    is_reached = lp.switches(rises * PER_MONEY)
    _at_most(lp, is_reached[1:], 1, is_reached[:-1])
    row = lp.rows(-np.inf, tops_kw[:1])
    lp.entries(row, billed, 1)
    lp.entries(row.repeat(len(steps)), is_reached, -np.diff(tops_kw))


def _at_most(lp: Builder, lower: Ints, share: float, upper: Ints) -> Ints:
    """Add rows that keep `share` times each of `lower` at or under `upper`."""
    rows = lp.rows(-np.inf, np.zeros(len(lower)))
    lp.entries(rows, lower, share)
    lp.entries(rows, upper, -1)
    return rows
