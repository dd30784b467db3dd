"""A shadow run's cars are twins of the live ones, and are told what the meters showed of those."""

import numpy as np

from app.control.metering.accounting import Ledger
from app.control.metering.learning import FULL_KW
from app.control.state.cars import Cars
from app.model.events import Observed
from app.model.site import Charger


def observed(cars: Cars, car: int, charger: Charger | None) -> Observed:
    """A twin tapers at other times, so it is told only the car's lasting limits."""
    response, max_kw = cars.response, cars.asked.max_kw[car]
    full_kwh, highest_kw = response.full_kwh.item(car), response.highest_kw.item(car)
    most_kw = None
    if highest_kw > FULL_KW and 0.9 * highest_kw <= response.takes_kw[car] < np.inf:
        most_kw = highest_kw
    elif response.best_share[car]:
        top_kw = charger.kw_per_a * charger.max_current_a if charger else max_kw
        gain_kw = round(float(top_kw * response.best_share[car]), 1)
        most_kw = gain_kw if gain_kw < 0.95 * min(max_kw, top_kw) else None
    return Observed(cars.session_id[car], full_kwh if full_kwh < np.inf else None, most_kw)


def at_the_end(cars: Cars, car: int) -> Observed:
    """With no cap, a twin would have gone on drawing. It keeps only what the real car got."""
    return Observed(cars.session_id[car], cars.done.delivered_kwh.item(car), None)


def mirror(cars: Cars, car: int, seen: Observed, ledger: Ledger) -> None:
    """Hold a shadow's car to what the real one can take, so that the two bills compare."""
    done, response = cars.done, cars.response
    response.full_kwh[car] = np.inf if seen.full_at_kwh is None else seen.full_at_kwh
    response.takes_kw[car] = seen.max_power_kw or np.inf
    if (excess_kwh := done.delivered_kwh[car] - response.full_kwh[car]) > 0:
        end_s = done.last_draw_s[car]
        start_s = max(end_s - 3600 * excess_kwh / cars.asked.max_kw[car], cars.asked.arrival_s[car])
        done.delivered_kwh[car] -= excess_kwh
        done.last_draw_s[car] = start_s
        ledger.correct(cars.session_id[car], -excess_kwh, start_s, end_s)
