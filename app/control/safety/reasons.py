"""Why each car is or is not charging."""

import numpy as np

from app.control.limits.sharing import is_crowded_out
from app.control.planning.situation import Proposal, Situation
from app.control.safety.wishes import Wishes
from app.model.arrays import Bools, Floats, Ints
from app.model.results import Reason
from app.model.slots import SLOT_S


def explain(
    situation: Situation, proposal: Proposal, wishes: Wishes, power_kw: Floats, is_forced: Bools
) -> Ints:
    """`is_forced` marks the cars that got more than anyone wished, to keep their promise."""
    cars = situation.cars
    has_no_slack = (situation.latest_start_s <= situation.now_s + SLOT_S) & cars.asked.has_departure
    had_no_choice = situation.prices.degraded == "no_prices" or proposal.degraded
    charging = _first_that_applies(
        (cars.was_full, Reason.WARMING),
        (cars.response.takes_kw < power_kw, Reason.CAR_TAPERING),
        (situation.is_overdue, Reason.OVERDUE),
        (cars.asked.charge_now, Reason.CHARGE_NOW),
        (wishes.first_kw > 0, Reason.FIRST_KWH),
        (situation.is_unknown, Reason.NOT_KNOWN),
        (is_forced | has_no_slack, Reason.DEADLINE),
        (wishes.stays_on & (wishes.proposed_kw == 0), Reason.NOT_PAUSING),
        otherwise=Reason.CHEAP if proposal.minds_prices and not had_no_choice else Reason.AT_ONCE,
    )
    waiting = _first_that_applies(
        (wishes.rests, Reason.RESTING),
        (is_crowded_out(situation.limits, power_kw), Reason.WAITING_FOR_ROOM),
        otherwise=Reason.WAITING_FOR_PRICE,
    )
    return _first_that_applies(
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
