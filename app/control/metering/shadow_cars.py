"""Keeps a shadow run's simulated cars within what the real cars were seen to take."""

from itertools import compress

import numpy as np

from app.control.limits.wiring import wiring_of
from app.control.metering.accounting import Ledger
from app.control.metering.learning import NOISE_KW
from app.control.state.cars import Cars
from app.control.state.per_car.condition import UNREACHABLE, Stop
from app.model.charging.car_states import CarState
from app.model.events import Observed
from app.model.site.settings import Site
from app.model.site.wiring import Charger

NOT_TAPERING_SHARE = 0.9
"""A ceiling of at least this share of the car's highest draw is lasting, not a taper."""
SLOW_SHARE = 0.95
"""A car that gains less than this share of its rating has a lasting limit."""
_OWN_STOPS = Stop.BY_ITSELF, Stop.NEVER_STARTED
"""Stops that would have happened under any policy."""


def observed(cars: Cars, car: int, charger: Charger | None) -> Observed:
    """Return the real car's lasting limits. Its taper is left out: a shadow car tapers later.

    Energy is taken back from a shadow car only if the real one is full. If the real one may resume,
    the shadow car is only paused.
    """
    response, max_kw = cars.response, cars.asked.max_kw[car]
    full_kwh, highest_kw = response.full_kwh.item(car), response.highest_kw.item(car)
    ceiling_kw, stop, state = None, cars.condition.stop.item(car), cars.condition.state.item(car)
    if highest_kw > NOISE_KW and NOT_TAPERING_SHARE * highest_kw <= response.takes_kw[car] < np.inf:
        ceiling_kw = highest_kw
    elif response.best_share[car]:
        top_kw = charger.kw_per_a * charger.max_current_a if charger else max_kw
        gain_kw = round(float(top_kw * response.best_share[car]), 1)
        ceiling_kw = gain_kw if gain_kw < SLOW_SHARE * min(max_kw, top_kw) else None
    if stop in _OWN_STOPS or state == CarState.FAULTED:
        ceiling_kw = 0.0
    elif state == CarState.OFFLINE:
        ceiling_kw = min(cars.answered.fallback_kw.item(car), ceiling_kw or np.inf)
    is_full = stop == Stop.FULL and full_kwh < np.inf
    return Observed(cars.session_id[car], full_kwh if is_full else None, ceiling_kw)


def outages(site: Site, before: Cars, after: Cars) -> list[Observed]:
    """Return an update for each car whose charger has failed or recovered.

    No policy could have used the charger in between.
    """
    if not (before.condition.has_any(*UNREACHABLE) or after.condition.has_any(*UNREACHABLE)):
        return []
    changed = _unreachable(before) ^ _unreachable(after)
    return [
        observed(after, car, wiring_of(site).charger(after.charger_id[car]))
        for car, name in enumerate(after.session_id)
        if name in changed
    ]


def _unreachable(cars: Cars) -> set[str]:
    return set(compress(cars.session_id, cars.condition.is_unreachable))


def at_the_end(cars: Cars, car: int) -> list[Observed]:
    """Return a leaving car's final energy, if it had no energy target or stopped by itself.

    The shadow car is cut back to that energy.
    """
    if cars.asked.is_capped[car] and cars.condition.stop.item(car) not in _OWN_STOPS:
        return []
    return [Observed(cars.session_id[car], cars.done.delivered_kwh.item(car), None)]


def mirror(cars: Cars, car: int, seen: Observed, ledger: Ledger) -> None:
    """Limit a shadow car to what the real one can take, so that the two bills are comparable."""
    done, response = cars.done, cars.response
    response.full_kwh[car] = np.inf if seen.full_at_kwh is None else seen.full_at_kwh
    response.takes_kw[car] = np.inf if seen.max_power_kw is None else seen.max_power_kw
    if seen.max_power_kw == 0:  # so that no power is kept for it
        response.full_kwh[car] = min(response.full_kwh[car], done.delivered_kwh[car])
    if (excess_kwh := done.delivered_kwh[car] - response.full_kwh[car]) > 0:
        end_s = done.last_draw_s[car]
        start_s = max(end_s - 3600 * excess_kwh / cars.asked.max_kw[car], cars.asked.arrival_s[car])
        done.delivered_kwh[car] -= excess_kwh
        done.last_draw_s[car] = start_s
        ledger.correct(cars.session_id[car], -excess_kwh, start_s, end_s)
