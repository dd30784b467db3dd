"""Checks a charger's power against its own counter. Where they disagree, the counter is right."""

from app.control.metering.learning import is_idle
from app.control.state.per_car.metered import Metered
from app.model.site.wiring import Charger

SAME_TIME_S = 90
"""A counter and a power that are read within this time describe the same moment."""
STUCK_KWH = 1.5
"""A repeated power is stuck once it adds up to this much while the counter stands still."""


def note_counter(
    metered: Metered, car: int, gained_kwh: float, since_s: float, at_s: float
) -> None:
    """Record the mean power that the counter's latest increase implies."""
    if at_s > since_s:
        metered.counted_kw[car] = 3600 * gained_kwh / (at_s - since_s)
        metered.counted_since_s[car] = since_s
    if gained_kwh:
        metered.unchanged_s[car] = at_s


def is_contradicted(
    metered: Metered, car: int, charger: Charger | None, shown_kw: float, at_s: float
) -> bool:
    """Return whether the power reads as idle although the counter has just risen."""
    has_run = not is_idle(charger, metered.counted_kw[car])
    return has_run and _has_counter(metered, car, at_s) and is_idle(charger, shown_kw)


def is_false(
    metered: Metered, car: int, charger: Charger | None, shown_kw: float, at_s: float
) -> bool:
    """Return whether a power that repeats itself is one that the counter rules out."""
    if shown_kw != metered.shown_kw[car] or not metered.sampled_s[car]:
        metered.unchanged_s[car] = at_s
        return False
    if is_contradicted(metered, car, charger, shown_kw, at_s):
        return bool(at_s > metered.counted_since_s[car] >= metered.sampled_s[car] - 1)
    has_worked = metered.register_kwh[car] + metered.register_offset_kwh[car] > 0
    unseen_kwh = shown_kw * (at_s - metered.unchanged_s[car]) / 3600
    return bool(has_worked and _has_counter(metered, car, at_s) and unseen_kwh > STUCK_KWH)


def _has_counter(metered: Metered, car: int, at_s: float) -> bool:
    return bool(abs(at_s - metered.register_s[car]) <= SAME_TIME_S)
