"""What each car is asked to lend, what its meter shows of that, and the car's own bounds."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from app.control.state.per_car.counter import CounterColumns
from app.model.arrays import Floats, Ints
from app.model.events import Arrival, LendingRange


class Loan(CounterColumns):
    """Its counter is that of the energy exported."""

    asked_kw: Floats
    """The last discharge under which any time passed."""
    asked_since_s: Floats
    earlier_kw: Floats
    """The discharge that held before that one."""
    began_s: Floats
    """When it was last asked to begin."""
    asked_kwh: Floats
    share: Floats
    """What it lately gave for each kW asked."""
    unread_kwh: Floats
    """The part of `asked_kwh` that came after the last reading."""
    unanswered_s: Floats
    """For how long it has been asked since it was last seen to lend."""
    sampled_s: Floats
    stop: Ints
    """A `LendingStop`."""

    min_kw: Floats
    """These three are its `LendingRange`."""
    lowest_kwh: Floats
    highest_kwh: Floats

    @classmethod
    def of(cls, arrivals: Sequence[Arrival], arrival_s: Floats) -> Self:
        count = len(arrivals)
        loan = cls(*np.zeros((len(cls.__struct_fields__), count)))
        loan.stop = np.zeros(count, int)
        loan.share = np.ones(count)
        loan.candidate_s = np.full(count, np.nan)
        loan.register_s[:] = loan.began_s[:] = loan.asked_since_s[:] = arrival_s
        for car, arrival in enumerate(arrivals):
            loan.asked_kwh[car], loan.stop[car] = arrival.resumed_lent_kwh, arrival.lending_stop
            loan.put_range(car, arrival.lending_range)
        return loan

    def put_range(self, car: int, own: LendingRange) -> None:
        self.min_kw[car] = own.min_kw
        self.lowest_kwh[car] = -np.inf if own.lowest_kwh is None else own.lowest_kwh
        self.highest_kwh[car] = np.inf if own.highest_kwh is None else own.highest_kwh

    def range_of(self, car: int) -> LendingRange:
        levels_kwh = self.lowest_kwh.item(car), self.highest_kwh.item(car)
        return LendingRange(
            self.min_kw.item(car), *(None if abs(v) == np.inf else v for v in levels_kwh)
        )
