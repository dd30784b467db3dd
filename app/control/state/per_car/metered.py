"""What each car's meter showed; see `metering/counter.py`."""

from typing import Self

import numpy as np

from app.control.state.per_car.counter import CounterColumns
from app.model.arrays import Floats


class Metered(CounterColumns):
    """Its counter is that of the energy imported."""

    paced_s: Floats
    """The reading from which the counter's rate is being measured."""
    paced_kwh: Floats
    sampled_s: Floats
    """When its power was last read."""
    shown_s: Floats
    shown_kw: Floats
    """Its latest power, by a reading or by the counter's rate. NaN if there is none."""
    counted_kw: Floats
    """The counter's rate between its last two values, and when the first of them was read."""
    counted_since_s: Floats
    unchanged_s: Floats
    """Since when both the counter and the power have stood still."""
    doubted_kw: Floats
    """A power that the counter has shown to be false. NaN if there is none."""

    @classmethod
    def blank(cls, arrival_s: Floats) -> Self:
        count = len(arrival_s)
        return cls(
            register_s=arrival_s.copy(),
            register_kwh=np.zeros(count),
            register_offset_kwh=np.zeros(count),
            candidate_s=np.full(count, np.nan),
            candidate_kwh=np.zeros(count),
            candidate_offset_kwh=np.zeros(count),
            paced_s=arrival_s.copy(),
            paced_kwh=np.zeros(count),
            sampled_s=np.zeros(count),
            shown_s=np.zeros(count),
            shown_kw=np.full(count, np.nan),
            counted_kw=np.zeros(count),
            counted_since_s=arrival_s.copy(),
            unchanged_s=arrival_s.copy(),
            doubted_kw=np.full(count, np.nan),
        )
