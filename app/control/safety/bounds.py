"""The bounds within which the regulator moves each car until the next decision."""

import numpy as np

from app.control.limits import car_loads
from app.control.limits.limits import to_milliwatts
from app.control.limits.sharing import headroom_kw
from app.control.limits.wiring import wiring_of
from app.control.planning.situation import Situation
from app.control.safety.handover import Handover
from app.control.safety.secure import Secured
from app.control.state.batteries import BatteryPlan
from app.control.state.cars import IDLE_KW
from app.control.state.regulation import Bounds
from app.model.results import Reason


def bounds_of(
    situation: Situation,
    secured: Secured,
    handover: Handover,
    batteries: BatteryPlan | None,
    grace_s: float,
) -> Bounds:
    """Build the regulator's bounds. Only a car that a limit holds back may rise above target."""
    cars, limits = situation.cars, situation.limits
    is_uncontrolled = handover.is_silent | (cars.response.disobedient_kw > 0)
    # The regulator does its own handover, so it gets the targets as they were before that.
    target_kw = np.where(is_uncontrolled, cars.answered.power_kw, to_milliwatts(secured.power_kw))
    is_handover = cars.answered.reason == Reason.HANDOVER
    left = limits.headroom[:, 0] - limits.draw @ secured.power_kw
    next_step_kw = np.where(secured.power_kw > 0, limits.step_kw, limits.min_kw)
    is_held_back = headroom_kw(limits.draw, left) < np.maximum(next_step_kw, IDLE_KW)
    ceiling_kw = np.maximum(secured.power_kw, secured.wanted_kw * is_held_back) * ~is_uncontrolled
    disobedient = car_loads.of_disobedient(wiring_of(situation.site), cars, limits.draw).sum(axis=1)
    return Bounds(
        target_kw=target_kw,
        ceiling_kw=np.maximum(to_milliwatts(ceiling_kw), target_kw),
        order=situation.by_laxity,
        reason=np.where(is_handover, secured.reason, cars.answered.reason),
        is_uncontrolled=is_uncontrolled,
        set_aside=handover.set_aside + disobedient,
        grace_s=grace_s,
        batteries=batteries,
        discharge_kw=secured.discharge_kw if secured.discharge_kw.any() else None,
    )
