"""The promise: the most of a request that fits without breaking an earlier promise."""

from itertools import takewhile

import numpy as np

from app.control.planning.situation import Situation
from app.control.safety import priority, taper
from app.control.safety.reserve import Attempt, ReserveBuilder
from app.control.state.cars import DONE_KWH, Cars
from app.control.state.per_car.answered import LimitedBy
from app.model.arrays import Bools, Floats, Ints, any_of
from app.model.cached import cached_property

MAX_TRIES = 4
"""How many ever smaller amounts are tried for a request that does not fit."""
MAX_RAISES = 10
"""Unless all of them fit, at most so many promises are raised in one decision."""
MIN_RAISE_KWH = 0.1
"""A promise is raised by at least this much, or not at all."""


def promise(situation: Situation, reserves: ReserveBuilder, to_promise: list[int]) -> None:
    """Set the promises of `to_promise`, first come first served, and keep their reserve.

    Cars that were promised too little go first, in case headroom has come free since. Promises of a
    lower priority are no obstacle.
    """
    cars, offered_per_kwh = situation.cars, situation.offered_per_kwh
    if not (to_promise or any_of(cars.answered.limited_by)):
        return
    is_unreachable = cars.condition.is_unreachable
    for car in to_promise:
        # On a charger that is out of order, a car keeps only what it was promised.
        if is_unreachable[car] and cars.asked.has_departure[car]:
            cars.answered.limited_by[car] = LimitedBy.CHARGER
        else:
            cars.answered.promised_kwh[car] = 0
    to_promise = [
        car for car in to_promise if cars.asked.has_departure[car] and not is_unreachable[car]
    ]
    asked_kwh = np.minimum(situation.lacking_kwh * offered_per_kwh, reserves.reach_kwh)
    could_have_more = asked_kwh > cars.owed_kwh * offered_per_kwh + MIN_RAISE_KWH
    could_have_more &= cars.answered.limited_by != LimitedBy.NOTHING
    could_have_more |= cars.answered.limited_by == LimitedBy.CHARGER
    could_have_more &= ~is_unreachable
    could_have_more[to_promise] = False
    waiting, levels = np.flatnonzero(could_have_more).tolist(), cars.asked.priority
    for level in sorted(set(levels[waiting + to_promise].tolist()), reverse=True):
        allocation = _Allocation(situation, reserves, asked_kwh, counts=levels >= level)
        to_raise = [car for car in waiting if levels[car] == level]
        new = [car for car in to_promise if levels[car] == level]
        if booked := [car for car in new if cars.asked.is_booked[car]]:
            _promise_in_turn(situation, allocation, [], booked)
        _promise_in_turn(situation, allocation, to_raise, [car for car in new if car not in booked])


def _promise_in_turn(
    situation: Situation, allocation: "_Allocation", waiting: list[int], to_promise: list[int]
) -> None:
    """Grant every request if all fit. Else raise some of `waiting`, then promise in order."""
    if allocation.grant_all(waiting + to_promise):
        answered = waiting + to_promise
    else:
        answered = _raise_some(allocation, waiting, situation.slot) + to_promise
        if not (waiting and to_promise and allocation.grant_all(to_promise)):
            for car in to_promise:
                allocation.grant_most(car)
                allocation.answer([car])
            answered = answered[: len(answered) - len(to_promise)]
    allocation.answer(answered)


class _Allocation:
    """The energy that the reserve holds for each car, as one after another is promised."""

    def __init__(
        self, situation: Situation, reserves: ReserveBuilder, asked_kwh: Floats, counts: Bools
    ) -> None:
        self._situation, self._reserves, self._asked_kwh = situation, reserves, asked_kwh
        self.held_kwh = priority.kept_kwh(reserves, situation.owed_kwh) * counts
        self._extra_share = taper.extra_share(situation)
        self._allowance_kwh = np.zeros(len(counts))
        if any_of(self._extra_share):
            self._allowance_kwh = taper.allowance_kwh(situation) * counts

    def answer(self, cars: list[int]) -> None:
        """Make what is held for these cars their promise. What is rounded off is freed."""
        situation, is_cut = self._situation, self.held_kwh < self._asked_kwh - DONE_KWH
        cause = np.where(is_cut, LimitedBy.LIMIT, LimitedBy.STAY)
        _record_promises(situation.cars, cars, self.held_kwh / situation.offered_per_kwh, cause)
        self.held_kwh[cars] = np.minimum(self.held_kwh, situation.owed_kwh)[cars]

    def grant_all(self, cars: list[int]) -> bool:
        """Give these cars all that they ask for, if that fits. Return whether it did."""
        need_kwh = self.held_kwh.copy()
        need_kwh[cars] = self._asked_kwh[cars]
        if self._crowded_out_kwh(need_kwh) > DONE_KWH:
            return False
        if (attempt := self._reserves.best(need_kwh)).meets_all:
            self.held_kwh, self._reserves.kept = need_kwh, attempt.reserve
        return attempt.meets_all

    def grant_most(self, car: int, at_least_kwh: float = 0) -> bool:
        """Give a car the most that fits. Return False, and give nothing, if it gains too little."""
        if not self.earlier_promises_fit and at_least_kwh:
            return False
        need_kwh, had_kwh = self.held_kwh.copy(), self.held_kwh[car]
        need_kwh[car] = self._asked_kwh[car]
        crowded_out_kwh = self._crowded_out_kwh(need_kwh, is_raise=at_least_kwh > 0)
        too_much_kwh = crowded_out_kwh / (1 + self._extra_share[car])
        fits_kwh = max(need_kwh[car] - too_much_kwh, had_kwh)
        if fits_kwh < had_kwh + at_least_kwh:
            return False
        granted_kwh, found = _max_that_fits(self._reserves, self.held_kwh, car, fits_kwh)
        if granted_kwh < had_kwh + at_least_kwh:
            return False
        self.held_kwh[car] = granted_kwh
        self._allowance_kwh[car] += self._extra_share[car] * (granted_kwh - had_kwh)
        if found:
            self._reserves.kept = found.reserve
        return True

    @cached_property
    def earlier_promises_fit(self) -> bool:
        """Whether the earlier promises still fit. Reading it releases what does not."""
        reserves = self._reserves
        before = reserves.best_without_losers(self.held_kwh)
        fits_kwh = np.minimum(self.held_kwh, reserves.reach_kwh) - before.unmet_kwh
        self.held_kwh = np.maximum(fits_kwh, 0)
        reserves.kept = before.reserve or reserves.kept
        return before.meets_all

    def _crowded_out_kwh(self, need_kwh: Floats, *, is_raise: bool = False) -> float:
        """Return how much of the allowance for slow finishes `need_kwh` would take."""
        if not any_of(self._extra_share):
            return 0
        more_kwh = self._extra_share * np.maximum(need_kwh - self.held_kwh, 0)
        after = self._reserves.fresh(need_kwh + self._allowance_kwh + more_kwh)
        if after.meets_all or is_raise:  # raises recur, so the whole shortfall counts
            return float(after.unmet_kwh.sum())
        before = self._reserves.fresh(self.held_kwh + self._allowance_kwh)
        return max(float(after.unmet_kwh.sum() - before.unmet_kwh.sum()), 0)


def _raise_some(allocation: _Allocation, waiting: list[int], slot: int) -> list[int]:
    """Raise promises in order until one fails, and return the cars that were raised.

    Each try costs several reserves, so of the other cars only one is tried in each slot.
    """
    raised = list(
        takewhile(lambda car: allocation.grant_most(car, MIN_RAISE_KWH), waiting[:MAX_RAISES])
    )
    if others := waiting[len(raised) + 1 :]:
        car = others[slot % len(others)]
        raised += [car] if allocation.grant_most(car, MIN_RAISE_KWH) else []
    return raised


def _max_that_fits(
    reserves: ReserveBuilder, need_kwh: Floats, car: int, asked_kwh: float
) -> tuple[float, Attempt | None]:
    """Search for the most energy that one car can be promised. Return it and its reserve."""
    need_kwh = need_kwh.copy()
    need_kwh[car] = asked_kwh
    fitted = reserves.fit_one_car(need_kwh, car)
    sure_kwh = asked_kwh - fitted.unmet_kwh[car] if fitted else 0
    for _ in range(MAX_TRIES):
        if need_kwh[car] <= sure_kwh:
            break
        if (attempt := reserves.best(need_kwh)).meets_all:
            return need_kwh[car], attempt
        # Whoever would go short, it is the new request that is cut.
        need_kwh[car] -= attempt.unmet_kwh.sum()
    return sure_kwh, fitted


def _record_promises(cars: Cars, to_promise: list[int], granted_kwh: Floats, cause: Ints) -> None:
    """Write the promises. `cause` is recorded for the cars that get less than they asked for."""
    is_whole = granted_kwh >= cars.lacking_kwh - DONE_KWH
    # Rounded down to a watt-hour, so that the figure we answer is the figure we keep.
    partial_kwh = np.floor(np.maximum(cars.gained_kwh + granted_kwh, 0) * 1000 + 1e-6) / 1000
    promised_kwh = np.where(is_whole, cars.asked.request_kwh, partial_kwh)
    cars.answered.promised_kwh[to_promise] = promised_kwh[to_promise]
    cars.answered.limited_by[to_promise] = np.where(is_whole, LimitedBy.NOTHING, cause)[to_promise]
