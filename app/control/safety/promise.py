"""The promise: the most of a request that fits without breaking an earlier promise."""

from itertools import takewhile

import numpy as np

from app.control.planning.situation import Situation
from app.control.safety import priority, taper
from app.control.safety.reserve import Attempt, ReserveBuilder
from app.control.state.cars import DONE_KWH, Cars, LimitedBy
from app.model.arrays import Bools, Floats, Ints
from app.model.cached import cached_property

TRIES = 4
RAISES = 10
"""Unless all of them fit, at most so many promises are raised in one decision."""
WORTH_RAISING_KWH = 0.1


def promise(situation: Situation, reserves: ReserveBuilder, to_promise: list[int]) -> None:
    """Set the promises of `to_promise`, first come first served, and keep the reserve behind them.

    Before them come the cars that were promised too little, in case room has come free since.
    Promises of a lower priority are no obstacle.
    """
    cars, offered_per_kwh = situation.cars, situation.offered_per_kwh
    if not (to_promise or cars.answered.limited_by.any()):
        return
    is_unreachable = cars.condition.is_unreachable
    for (
        car
    ) in to_promise:  # on a charger that is out of order, a car keeps only what it was promised
        if is_unreachable[car] and cars.asked.has_departure[car]:
            cars.answered.limited_by[car] = LimitedBy.CHARGER
        else:
            cars.answered.promised_kwh[car] = 0
    to_promise = [
        car for car in to_promise if cars.asked.has_departure[car] and not is_unreachable[car]
    ]
    asked_kwh = np.minimum(situation.lacking_kwh * offered_per_kwh, reserves.reach_kwh)
    could_have_more = asked_kwh > cars.owed_kwh * offered_per_kwh + WORTH_RAISING_KWH
    could_have_more &= cars.answered.limited_by != LimitedBy.NOTHING
    could_have_more |= cars.answered.limited_by == LimitedBy.CHARGER
    could_have_more &= ~is_unreachable
    could_have_more[to_promise] = False
    waiting, levels = np.flatnonzero(could_have_more).tolist(), cars.asked.priority
    for level in sorted(set(levels[waiting + to_promise].tolist()), reverse=True):
        book = _Book(situation, reserves, asked_kwh, counts=levels >= level)
        own = [[car for car in queue if levels[car] == level] for queue in (waiting, to_promise)]
        if booked := [car for car in own[1] if cars.asked.is_booked[car]]:
            _promise_in_turn(situation, book, [], booked)
        _promise_in_turn(situation, book, own[0], [car for car in own[1] if car not in booked])


def _promise_in_turn(
    situation: Situation, book: "_Book", waiting: list[int], to_promise: list[int]
) -> None:
    if book.take_all(waiting + to_promise):
        answered = waiting + to_promise
    else:
        answered = _raise_some(book, waiting, situation.slot) + to_promise
        if not (waiting and to_promise and book.take_all(to_promise)):
            for car in to_promise:
                book.take_most(car)
                book.answer([car])
            answered = answered[: len(answered) - len(to_promise)]
    book.answer(answered)


class _Book:
    """What the reserve holds for each car, as one after another asks."""

    def __init__(
        self, situation: Situation, reserves: ReserveBuilder, asked_kwh: Floats, counts: Bools
    ) -> None:
        self._situation, self._reserves, self._asked_kwh = situation, reserves, asked_kwh
        self.booked_kwh = priority.kept_kwh(reserves, situation.owed_kwh) * counts
        self._extra_share = taper.extra_share(situation)
        self._allowance_kwh = np.zeros(len(counts))
        if self._extra_share.any():
            self._allowance_kwh = taper.allowance_kwh(situation) * counts

    def answer(self, cars: list[int]) -> None:
        """Make what is booked for these cars their promise. The next asker gets the rounding."""
        situation, is_cut = self._situation, self.booked_kwh < self._asked_kwh - DONE_KWH
        cause = np.where(is_cut, LimitedBy.LIMIT, LimitedBy.STAY)
        _answer(situation.cars, cars, self.booked_kwh / situation.offered_per_kwh, cause)
        self.booked_kwh[cars] = np.minimum(self.booked_kwh, situation.owed_kwh)[cars]

    def take_all(self, cars: list[int]) -> bool:
        """Give these cars all that they ask for, if that fits."""
        need_kwh = self.booked_kwh.copy()
        need_kwh[cars] = self._asked_kwh[cars]
        if self._crowded_out_kwh(need_kwh) > DONE_KWH:
            return False
        if (attempt := self._reserves.best(need_kwh)).is_whole:
            self.booked_kwh, self._reserves.kept = need_kwh, attempt.reserve
        return attempt.is_whole

    def take_most(self, car: int, at_least_kwh: float = 0) -> bool:
        """Give it the most that fits, unless that is less than `at_least_kwh` more than it has."""
        if not self.is_sound and at_least_kwh:
            return False
        need_kwh, had_kwh = self.booked_kwh.copy(), self.booked_kwh[car]
        need_kwh[car] = self._asked_kwh[car]
        crowded_out_kwh = self._crowded_out_kwh(need_kwh, is_raise=at_least_kwh > 0)
        too_much_kwh = crowded_out_kwh / (1 + self._extra_share[car])
        fits_kwh = max(need_kwh[car] - too_much_kwh, had_kwh)
        if fits_kwh < had_kwh + at_least_kwh:
            return False
        most_kwh, found = _most_for(self._reserves, self.booked_kwh, car, fits_kwh)
        if most_kwh < had_kwh + at_least_kwh:
            return False
        self.booked_kwh[car] = most_kwh
        self._allowance_kwh[car] += self._extra_share[car] * (most_kwh - had_kwh)
        if found:
            self._reserves.kept = found.reserve
        return True

    @cached_property
    def is_sound(self) -> bool:
        """Whether the earlier promises still fit. What does not is no longer booked."""
        reserves = self._reserves
        before = reserves.sparing(self.booked_kwh)
        fits_kwh = np.minimum(self.booked_kwh, reserves.reach_kwh) - before.unmet_kwh
        self.booked_kwh = np.maximum(fits_kwh, 0)
        reserves.kept = before.reserve or reserves.kept
        return before.is_whole

    def _crowded_out_kwh(self, need_kwh: Floats, *, is_raise: bool = False) -> float:
        """How much of the room for slow finishes would be lost, were `need_kwh` booked."""
        if not self._extra_share.any():
            return 0
        more_kwh = self._extra_share * np.maximum(need_kwh - self.booked_kwh, 0)
        after = self._reserves.fresh(need_kwh + self._allowance_kwh + more_kwh)
        if after.is_whole or is_raise:  # a raise is tried again and again, so it is held to more
            return float(after.unmet_kwh.sum())
        before = self._reserves.fresh(self.booked_kwh + self._allowance_kwh)
        return max(float(after.unmet_kwh.sum() - before.unmet_kwh.sum()), 0)


def _raise_some(book: _Book, waiting: list[int], slot: int) -> list[int]:
    """In order until one fails. Each try costs several reserves, so the rest take turns by slot."""
    raised = list(takewhile(lambda car: book.take_most(car, WORTH_RAISING_KWH), waiting[:RAISES]))
    if rest := waiting[len(raised) + 1 :]:
        car = rest[slot % len(rest)]
        raised += [car] if book.take_most(car, WORTH_RAISING_KWH) else []
    return raised


def _most_for(
    reserves: ReserveBuilder, need_kwh: Floats, car: int, asked_kwh: float
) -> tuple[float, Attempt | None]:
    need_kwh = need_kwh.copy()
    need_kwh[car] = asked_kwh
    squeezed = reserves.squeeze_in(need_kwh, car)
    sure_kwh = asked_kwh - squeezed.unmet_kwh[car] if squeezed else 0
    for _ in range(TRIES):
        if need_kwh[car] <= sure_kwh:
            break
        if (attempt := reserves.best(need_kwh)).is_whole:
            return need_kwh[car], attempt
        # Whoever would go short, it is the newcomer who gives way.
        need_kwh[car] -= attempt.unmet_kwh.sum()
    return sure_kwh, squeezed


def _answer(cars: Cars, to_promise: list[int], granted_kwh: Floats, cause: Ints) -> None:
    """`cause` counts for the cars that get less than they asked for."""
    is_whole = granted_kwh >= cars.lacking_kwh - DONE_KWH
    # Rounded down to a watt-hour, so that the figure we answer is the figure we keep.
    partial_kwh = np.floor(np.maximum(cars.gained_kwh + granted_kwh, 0) * 1000 + 1e-6) / 1000
    promised_kwh = np.where(is_whole, cars.asked.request_kwh, partial_kwh)
    cars.answered.promised_kwh[to_promise] = promised_kwh[to_promise]
    cars.answered.limited_by[to_promise] = np.where(is_whole, LimitedBy.NOTHING, cause)[to_promise]
