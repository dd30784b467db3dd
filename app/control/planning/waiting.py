"""What it costs to delay a car's energy: it may leave early, and late slots have no slack."""

import numpy as np

from app.control.planning.situation import Situation
from app.control.planning.solver import blocks
from app.control.state.per_car.expected import interpolate
from app.forecast.visits import LEVELS
from app.model.arrays import Floats, Ints, all_of
from app.model.slots import DAY_SLOTS

EARLY_PER_MWH = 1e-3
"""Added to the price for each slot of waiting, so that equal prices mean charging early."""
MISSED_SWINGS, MISSED_MEANS = 9, 0.5
"""At `caution` 1, energy that a car leaves without costs this many standard deviations of the next
day's price, plus this many mean prices. The gain from waiting grows with that deviation too.
"""
MISSED_PEAK_KW_PER_MWH = 1000
"""If a car stated no departure, its missed energy also costs as much as so many kW of peak.
A peak that is too low costs cars some energy on every day of the period, and a plan sees one."""
EARLY_LEAVER_SHARE = 0.65
"""A driver who leaves before the time that they stated knows the risk, so it counts for less."""
SLACK_FADES_H = 0.33
"""The cost of lateness falls by a factor e for each such span that is left after a slot."""
LATE_SPREADS = 0.4
"""In a car's last slot, lateness costs this share of a large error of the price forecast."""
LATE_PEAK_KW_PER_MWH = 70
"""Lateness also costs as much as this many kW of peak, times one car's share of the peak."""
MIN_PEAK_CARS = 4
"""For that share, the peak counts as at least this many cars at full power."""


def cost_per_mwh(situation: Situation, end_s: Floats, edges: Ints, *, expects_cars: bool) -> Floats:
    """Return what charging in each block risks, as cars × blocks, for cars due at `end_s`.

    A car that is left until its last slots cannot avoid a price spike, nor leave power for one
    more car than was expected.
    """
    prices, ahead = situation.prices, edges[:-1]
    at_stake = LATE_SPREADS * prices.spread_per_mwh * (expects_cars | (ahead >= prices.known_slots))
    if expects_cars and (charges := situation.site.peak_charges):
        car_kw = situation.limits.max_kw.mean()
        share = car_kw / max(situation.peak.paid_kw, MIN_PEAK_CARS * car_kw)
        for charge, counted in zip(charges, situation.charged_slots, strict=True):
            at_stake += LATE_PEAK_KW_PER_MWH * share * charge.price_per_kw * counted[ahead]
    slack_h = np.maximum(end_s[:, None] - blocks.edges_s(situation, edges)[1:], 0) / 3600
    cost: Floats = at_stake * np.exp(-slack_h / SLACK_FADES_H) + EARLY_PER_MWH * ahead
    return cost if prices.spike_risk is None else cost + blocks.means(prices.spike_risk, edges)


def missed_per_mwh(situation: Situation) -> Floats:
    """Return each car's cost, beyond the price, of energy that it wants but leaves without."""
    site, day = situation.site, situation.prices.expected[:DAY_SLOTS]
    mean = day.sum() / DAY_SLOTS
    swing = np.sqrt((day - mean) @ (day - mean) / DAY_SLOTS)
    worth: float = MISSED_SWINGS * swing + MISSED_MEANS * abs(mean)
    unstated = worth + MISSED_PEAK_KW_PER_MWH * _peak_at_stake_per_kw(situation)
    has_departure = situation.cars.asked.has_departure
    stated = np.full(len(has_departure), site.caution * EARLY_LEAVER_SHARE * worth)
    if all_of(has_departure):
        return stated
    return np.where(has_departure, stated, situation.caution * unstated)


def _peak_at_stake_per_kw(situation: Situation) -> float:
    """Return the price of a kW of peak, or zero if all cars together would set no new peak."""
    if not (charges := situation.site.peak_charges):
        return 0
    if situation.max_usable_kw.sum() + situation.building_kw[0] <= situation.peak.paid_kw:
        return 0
    return sum(charge.price_per_kw for charge in charges)


def leave_risk(leaves_s: Floats, missed_per_mwh: Floats, times_s: Floats) -> Floats:
    """Return the expected cost of cars leaving before each time, as demands × times."""
    ahead_s = times_s - times_s[0]
    # Just before each time, so that a car which leaves at that very time is still there.
    gone = interpolate(ahead_s - 1, np.maximum(leaves_s - times_s[0], 0), LEVELS)
    risk: Floats = missed_per_mwh[:, None] * gone
    return risk
