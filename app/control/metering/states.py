"""Gathers the evidence for each car's state. `model/charging/car_states.py` has the transitions."""

from collections.abc import Container, Mapping

import numpy as np

from app.control.state.cars import IDLE_KW, Cars
from app.control.state.per_car.condition import Condition, Stop
from app.model.arrays import Bools, Floats, any_of
from app.model.charging.car_states import TRANSITIONS, CarState, Evidence, LendingStop
from app.model.events import OFFLINE, ConnectorStatus
from app.model.slots import SLOT_S

OUT_OF_ORDER = ("Faulted", "Unavailable")
READING_VALID_S = 900
FULL_PERCENT, NOT_FULL_PERCENT = 95, 75
FULL_STATED_SHARE, FULL_DEFAULT_SHARE = 0.8, 0.5
"""A car that stops by itself is taken to be full from this share of a stated or a default need."""
MIN_CHARGE_KWH = 0.5
SHORT_KWH = 1.0
"""A car that lacks less than this raises no alarm."""
LOW_OFFER_SHARE = 0.85
"""A car that stops at less than this share of the lowest offer it took may need more current."""
PRECONDITIONING_KWH = 3
"""A car that seemed full and then takes this much more had only paused."""
WAKE_TRIES = 3
MIN_TIMER_SLACK_S = 3600
"""A car that has never started may be on a timer, until its slack is down to this."""

_TRANSITIONS = {
    evidence: (np.isin(np.arange(len(CarState)), sources), int(target))
    for evidence, (sources, target) in TRANSITIONS.items()
}


def note(condition: Condition, which: Bools | int, evidence: Evidence, at_s: float) -> None:
    """Apply one kind of evidence to one car, or to those that are marked."""
    counts_in, target = _TRANSITIONS[evidence]
    cars = [which] if isinstance(which, int) else (which & counts_in[condition.state]).nonzero()[0]
    for car in cars:
        if counts_in[condition.state[car]]:
            if condition.state.item(car) != target:
                condition.state[car], condition.since_s[car] = target, at_s
            condition.evidence[car], condition.heard_s[car] = int(evidence), at_s


def apply_statuses(cars: Cars, statuses: Mapping[str, ConnectorStatus], now_s: float) -> None:
    """Apply the chargers' reported statuses. Call it before their readings are applied."""
    for car, name in enumerate(cars.charger_id if statuses else ()):
        if name in statuses:
            apply_status(cars, car, statuses[name], now_s)


def apply_status(cars: Cars, car: int, reported: ConnectorStatus, now_s: float) -> None:
    condition = cars.condition
    was_status, condition.status[car] = condition.status[car], reported.status
    condition.error[car] = reported.error or ""
    if reported.status in OUT_OF_ORDER:
        if condition.state.item(car) != CarState.FULL or now_s < condition.since_s[car] + SLOT_S:
            _forget_stop(cars, car)  # it was the fault that stopped it
        note(condition, car, Evidence.FAULT, now_s)
    elif reported.status == OFFLINE:
        note(condition, car, Evidence.LOST, now_s)
    elif was_status in (*OUT_OF_ORDER, OFFLINE):
        note(condition, car, Evidence.RECOVERED, now_s)


def _forget_stop(cars: Cars, car: int) -> None:
    condition, response = cars.condition, cars.response
    if response.takes_kw[car] == 0:
        response.takes_kw[car] = np.inf
    response.full_kwh[car] = np.inf
    _clear_stop(condition, car)


def _clear_stop(condition: Condition, car: int) -> None:
    condition.stop[car] = Stop.NOT_STOPPED
    condition.refused_kw[car] = condition.wake_tries[car] = 0


def drew(cars: Cars, car: int, offer_kw: float) -> None:
    """Note that the car has drawn power. If it refused a lower offer, this is its minimum."""
    condition = cars.condition
    is_woken = cars.has_failed[car] and condition.wake_tries[car] < WAKE_TRIES
    if is_woken and 0 < condition.refused_kw[car] < offer_kw:
        cars.response.needs_kw[car] = offer_kw
    condition.least_taken_kw[car] = min(condition.least_taken_kw[car], offer_kw or np.inf)
    was_paused_by_itself = condition.stop.item(car) not in (Stop.NOT_STOPPED, Stop.FULL)
    if (
        was_paused_by_itself
        or cars.done.delivered_kwh[car] > condition.stopped_kwh[car] + PRECONDITIONING_KWH
    ):
        cars.done.full_for_s[car] = 0
    _clear_stop(condition, car)
    cars.response.full_kwh[car] = np.inf


def saw_power(cars: Cars, car: int, at_s: float) -> None:
    """Note that a reading shows the car drawing, whether or not its offer has settled."""
    cars.condition.drew_s[car] = at_s
    note(cars.condition, car, Evidence.DRAWS, at_s)


def refused(cars: Cars, car: int, offer_kw: float, at_s: float) -> None:
    """Note that the car draws nothing of an offer that it has had time to follow."""
    condition, done = cars.condition, cars.done
    if condition.state.item(car) == CarState.FAULTED:
        return
    if condition.stop.item(car) == Stop.NOT_STOPPED or condition.soc_percent[car] >= FULL_PERCENT:
        condition.stop[car] = _how_it_stopped(cars, car, offer_kw)
        condition.stopped_kwh[car] = done.delivered_kwh[car]
    elif done.switched_s[car] >= condition.refused_s[car]:
        condition.wake_tries[car] += 1
    condition.refused_kw[car] = max(condition.refused_kw[car], offer_kw)
    condition.refused_s[car] = at_s
    cars.response.takes_kw[car], cars.response.full_kwh[car] = 0, done.delivered_kwh[car]
    is_held = condition.status[car] == "SuspendedEVSE"
    pause = Evidence.HELD_BY_CHARGER if is_held else Evidence.REFUSES
    note(
        condition, car, Evidence.FINISHED if condition.stop.item(car) == Stop.FULL else pause, at_s
    )


def _how_it_stopped(cars: Cars, car: int, offer_kw: float) -> Stop:
    """Classify a stop: first by what the charger reports, then by how the charge ended."""
    condition, response, asked = cars.condition, cars.response, cars.asked
    delivered_kwh, soc_percent = cars.done.delivered_kwh[car], condition.soc_percent[car]
    if soc_percent >= FULL_PERCENT or cars.was_full[car]:
        return Stop.FULL
    if delivered_kwh < MIN_CHARGE_KWH and not condition.drew_s[car]:
        return Stop.NEVER_STARTED
    is_slowing = response.is_slowing[car]
    was_paused = cars.done.switched_s[car] > condition.drew_s[car] > 0
    was_throttled = offer_kw < LOW_OFFER_SHARE * condition.least_taken_kw[car] < np.inf
    gained_kwh = delivered_kwh - cars.done.refill_kwh[car]
    has_nearly_all = 0 < asked.request_kwh[car] <= gained_kwh + SHORT_KWH
    if (was_paused or was_throttled) and not (is_slowing or has_nearly_all):
        return Stop.AFTER_OUR_CHANGE
    if soc_percent < NOT_FULL_PERCENT or condition.status[car] == "SuspendedEVSE":
        return Stop.BY_ITSELF
    share = FULL_STATED_SHARE if asked.is_capped[car] else FULL_DEFAULT_SHARE
    has_enough = gained_kwh >= max(share * asked.request_kwh[car], MIN_CHARGE_KWH)
    has_tapered = is_slowing and response.tapered_s[car] > SLOT_S
    return Stop.FULL if has_enough or has_nearly_all or has_tapered else Stop.BY_ITSELF


def note_silence(cars: Cars, is_silent: Bools, stations: Container[str], now_s: float) -> None:
    """Mark polling chargers as offline while they fetch nothing. OCPP stations report a status."""
    condition = cars.condition
    if any_of(is_silent) or condition.has_any(CarState.OFFLINE):
        is_offline = condition.is_in(CarState.OFFLINE)
        polls = np.array([name not in stations for name in cars.charger_id])
        note(condition, polls & is_silent & ~condition.is_unreachable, Evidence.LOST, now_s)
        note(condition, polls & is_offline & ~is_silent, Evidence.RECOVERED, now_s)


def note_failed_wakes(cars: Cars, now_s: float) -> None:
    """Mark the cars that still need energy and did not resume after `WAKE_TRIES` attempts."""
    condition, asked = cars.condition, cars.asked
    if not any_of(condition.stop):
        return
    if any_of(is_unknown := condition.is_in(CarState.NOT_KNOWN)):  # its charger has just come back
        note(condition, is_unknown & (condition.stop == Stop.FULL), Evidence.FINISHED, now_s)
        note(condition, is_unknown & (condition.stop > Stop.FULL), Evidence.REFUSES, now_s)
    if not any_of(condition.wake_tries >= WAKE_TRIES):
        return
    lacks_kwh = unmet_promise_kwh(cars)
    slack_s = asked.departure_s - now_s - 3600 * lacks_kwh / asked.max_kw
    may_be_on_timer = (condition.stop == Stop.NEVER_STARTED) & (slack_s > MIN_TIMER_SLACK_S)
    matters = (lacks_kwh > SHORT_KWH) | (condition.stop == Stop.AFTER_OUR_CHANGE)
    has_failed = (condition.wake_tries >= WAKE_TRIES) & matters & ~may_be_on_timer
    note(condition, has_failed, Evidence.NOT_WOKEN, now_s)


def note_offers(cars: Cars, now_s: float) -> None:
    """Update the states to match the setpoints that have just been decided."""
    condition, is_offered = cars.condition, cars.answered.power_kw > IDLE_KW
    is_willing, is_done = condition.stop == int(Stop.NOT_STOPPED), cars.remaining_kwh == 0
    is_obedient, is_asked = cars.response.disobedient_kw == 0, cars.answered.discharge_kw > 0
    if any_of(cars.loan.stop):
        is_obedient &= ~((cars.loan.stop == LendingStop.EXCEEDED) & (cars.metered.shown_kw < 0))
    if any_of(is_asked):
        note(condition, is_asked & is_obedient, Evidence.ASKED_TO_LEND, now_s)
    is_not_lending = is_obedient & ~is_asked
    note(
        condition,
        is_done & is_willing & is_not_lending & cars.is_metered,
        Evidence.HAS_REQUEST,
        now_s,
    )
    is_waiting = condition.is_in(CarState.WAITING)
    note(
        condition,
        ~is_offered & ~is_done & is_not_lending & ~is_waiting,
        Evidence.NOT_OFFERED,
        now_s,
    )
    note(condition, is_offered & is_willing & ~is_done, Evidence.OFFERED, now_s)
    note(condition, condition.heard_s < now_s - READING_VALID_S, Evidence.NO_READING, now_s)
    if "Charging" in condition.status:
        says_so = np.array([status == "Charging" for status in condition.status])
        note(condition, says_so & is_offered, Evidence.SAYS_CHARGING, now_s)


def unmet_promise_kwh(cars: Cars) -> Floats:
    """Return what each car still lacks of its promise, whether or not it is drawing."""
    promised_kwh = np.minimum(cars.answered.promised_kwh, cars.asked.request_kwh)
    lacks_kwh: Floats = np.maximum(promised_kwh - cars.gained_kwh, 0)
    return np.where(cars.condition.stop == int(Stop.FULL), 0, lacks_kwh)


def at_risk_kwh(cars: Cars, now_s: float) -> Floats:
    """Return the part of each promise that the car's state puts at risk."""
    condition, lacks_kwh = cars.condition, unmet_promise_kwh(cars)
    fits_kwh = cars.asked.max_kw * np.maximum(cars.asked.departure_s - now_s, 0) / 3600
    is_stuck = condition.is_unreachable | condition.is_in(CarState.STOPPED_SHORT)
    too_late_kwh = np.maximum(lacks_kwh - fits_kwh, 0) * condition.is_in(CarState.PAUSED)
    return np.where(is_stuck, lacks_kwh, too_late_kwh)
