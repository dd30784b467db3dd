"""How wrong the solar and building forecasts may be, and what a plan does about it."""

import numpy as np
from msgspec import structs

from app.control.planning.situation import Situation
from app.control.planning.solver import blocks
from app.control.planning.solver.lp import PeakCharge
from app.model.arrays import Floats, Ints

SOLAR_ERROR_SHARE, LOAD_ERROR_SHARE = 0.4, 0.2
"""A forecast's full error, as a share of the solar output and of the building's load."""
CLOUD_SLOTS, WEATHER_SLOTS = 6, 60
"""The error grows to its full size within about so many slots: a cloud's, and a whole day's."""
SCENARIOS = ((0.85, -0.5), (0.11, 2.4))
"""Pairs of a share of a peak's price, and by how many errors the load is then above its forecast.
A peak cannot be given back, so most of the price is for a day that is a little better."""


def error_kw(situation: Situation, edges: Ints) -> Floats | None:
    """Return the size of the error in each block; None at a site with neither solar nor storage."""
    if not (situation.has_storage or situation.building_kw[: edges[-1]].min() < 0):
        return None
    return _error_kw(situation, edges, CLOUD_SLOTS)


def on_good_and_bad_days(
    situation: Situation, edges: Ints, peaks: tuple[PeakCharge, ...]
) -> tuple[PeakCharge, ...]:
    """Price each peak for a good day and for a cloudy one. That keeps a battery ready."""
    if not (peaks and situation.batteries):
        return peaks
    by_kw = _error_kw(situation, edges, WEATHER_SLOTS)
    return tuple(
        structs.replace(peak, price_per_kw=share * peak.price_per_kw, above_kw=errors * by_kw)
        for peak in peaks
        for share, errors in SCENARIOS
    )


def _error_kw(situation: Situation, edges: Ints, grows_slots: int) -> Floats:
    net_kw = blocks.means(situation.building_kw, edges)
    solar_kw = np.maximum(blocks.means(situation.solar_kw, edges), -net_kw)
    growth = 1 - np.exp(-edges[:-1] / grows_slots)
    error: Floats = (SOLAR_ERROR_SHARE * solar_kw + LOAD_ERROR_SHARE * (net_kw + solar_kw)) * growth
    return error
