"""Why each car is or is not charging: its state, or else the tier that served it."""

import numpy as np

from app.control.limits.sharing import is_crowded_out
from app.control.safety.requests import Requests
from app.model.arrays import Bools, Floats, Ints
from app.model.charging.car_states import CarState
from app.model.results import Reason
from app.model.slots import SLOT_S


def explain(requests: Requests, power_kw: Floats, by_tier: Ints) -> Ints:
    """Return each car's `Reason`. `by_tier` is the reason of the last tier that raised it."""
    situation, proposal, cars = requests.situation, requests.proposal, requests.cars
    is_planned, is_in = by_tier == int(Reason.CHEAP), cars.condition.is_in
    has_no_slack = (situation.latest_start_s <= situation.now_s + SLOT_S) & cars.asked.has_departure
    had_choice = proposal.minds_prices and not (
        situation.prices.degraded == "no_prices" or proposal.degraded
    )
    charging = _first_that_applies(
        (cars.was_full, Reason.WARMING),
        (cars.response.takes_kw < power_kw, Reason.CAR_TAPERING),
        (situation.is_overdue, Reason.OVERDUE),
        (is_planned & has_no_slack, Reason.DEADLINE),
        (is_planned & (not had_choice), Reason.AT_ONCE),
        otherwise=by_tier,
    )
    waiting = _first_that_applies(
        (requests.must_stay_off, Reason.RESTING),
        (is_crowded_out(situation.limits, power_kw), Reason.WAITING_FOR_ROOM),
        (situation.waits_for_sun, Reason.WAITING_FOR_SUN),
        otherwise=Reason.WAITING_FOR_PRICE,
    )
    return _first_that_applies(
        (is_in(CarState.FAULTED), Reason.CHARGER_FAULTED),
        (is_in(CarState.OFFLINE), Reason.CHARGER_SILENT),
        (is_in(CarState.STOPPED_SHORT), Reason.STOPPED_SHORT),
        (is_in(CarState.PAUSED), Reason.CAR_PAUSED),
        (cars.response.takes_kw == 0, Reason.CAR_FULL),
        (situation.remaining_kwh == 0, Reason.CHARGED),
        otherwise=np.where(power_kw > 0, charging, waiting),
    )


def _first_that_applies(*cases: tuple[Bools, Reason], otherwise: Ints | Reason) -> Ints:
    # As plain numbers: NumPy takes several times as long over an enum.
    reason = np.empty(len(cases[0][0]), int)
    reason[:] = int(otherwise) if isinstance(otherwise, Reason) else otherwise
    for applies, why in reversed(cases):
        reason[applies] = int(why)
    return reason
