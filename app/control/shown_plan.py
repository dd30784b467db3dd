"""The plan as people see it: the load by slot, and when each car starts and ends."""

import numpy as np

from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.state.checkpoint import Checkpoint
from app.model.arrays import Floats
from app.model.results import SHORT_KWH
from app.model.slots import SLOT_S


def record(checkpoint: Checkpoint, situation: Situation, proposal: Proposal) -> None:
    """Write the planned times and loads into `checkpoint`. They change no setpoint."""
    answered = checkpoint.cars.answered
    answered.planned_start_s = _planned_start_s(situation, proposal)
    answered.planned_end_s = _planned_end_s(situation, proposal)
    checkpoint.planned_kw = np.zeros(0) if proposal.planned_kw is None else proposal.planned_kw
    battery_kw = proposal.battery_planned_kw
    checkpoint.battery_planned_kw = np.zeros(0) if battery_kw is None else battery_kw


def _planned_start_s(situation: Situation, proposal: Proposal) -> Floats:
    """Return when each waiting car will start; NaN where that is not known.

    It starts by the plan, or at the latest time that still keeps a promise of its whole request.
    """
    cars = situation.cars
    is_promised = cars.answered.promised_kwh > np.maximum(cars.asked.request_kwh - SHORT_KWH, 0)
    is_sure = is_promised & (cars.answered.at_risk_kwh == 0)
    start_s = np.where(is_sure, situation.latest_start_s, np.nan)
    if proposal.start_s is not None:
        start_s = np.fmin(start_s, proposal.start_s)
    waits = (situation.need_kwh > 0) & (cars.answered.power_kw == 0)
    return np.where(waits, np.maximum(start_s, (situation.slot + 1) * SLOT_S), np.nan)


def _planned_end_s(situation: Situation, proposal: Proposal) -> Floats:
    """Return when each car will finish; NaN for one that needs nothing.

    One that is not delayed goes on at its present power. The others end by the plan, or else at
    their departure.
    """
    power_kw = situation.cars.answered.power_kw
    need_kwh = situation.need_kwh
    if situation.plans_for_most.any():  # a driver is told what is likely
        likely_kwh = np.minimum(
            situation.expected_kwh.mean(axis=1) * situation.offered_per_kwh, need_kwh
        )
        need_kwh = np.where(situation.plans_for_most, likely_kwh, need_kwh)
    left_s = 3600 * need_kwh / np.where(power_kw > 0, power_kw, np.nan)
    end_s = situation.end_s
    if proposal.end_s is not None:
        end_s = np.maximum(np.fmin(proposal.end_s, end_s), situation.now_s + situation.charge_s)
    is_immediate = (situation.immediate_kwh >= situation.need_kwh) | (not proposal.minds_prices)
    end_s = np.minimum(np.where(is_immediate, situation.now_s + left_s, end_s), situation.end_s)
    return np.where(situation.need_kwh > 0, end_s, np.nan)
