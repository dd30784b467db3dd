"""Decides which values of a car's energy counter to believe.

A value that cannot follow from the last one is not counted. It is kept as a candidate, and the next
value decides between the two. This handles a counter that resets, one that shows a lifetime total,
and a single wrong value.
"""

import math
from typing import NamedTuple, Self

from app.control.state.per_car.counter import CounterColumns
from app.model.arrays import Floats

JITTER_KWH = 0.05
"""A counter may fall by this much and still be right."""
SLACK_S = 90
"""How far a reading's timestamp may be off."""
REPEAT_CONFIRMS_S = 1200
"""A candidate that only repeats, as a dead meter's zero does, is accepted after this long."""
MAX_RESET_SHARE = 0.75
"""A counter may have reset only if it falls to this share of its last value, or lower."""


class Count(NamedTuple):
    at_s: float
    shown_kwh: float
    total_kwh: float
    """The energy that the car had received by then."""

    def followed_by(self, at_s: float, shown_kwh: float) -> "Count":
        return Count(at_s, shown_kwh, self.total_kwh + shown_kwh - self.shown_kwh)


class Verdict(NamedTuple):
    believed: Count
    candidate: Count | None
    total_kwh: float | None
    """The energy that the car had at the reading's time. None if the reading is set aside."""


class Counter(NamedTuple):
    arrival_s: float
    max_possible_kw: float
    """The most that the car could draw."""
    believed: Count
    candidate: Count | None = None

    @classmethod
    def of(cls, kept: CounterColumns, car: int, arrival_s: float, max_possible_kw: float) -> Self:
        """Return a car's counter as the checkpoint has it."""

        def count(at_s: Floats, shown_kwh: Floats, offset_kwh: Floats) -> Count:
            shown = shown_kwh.item(car)
            return Count(at_s.item(car), shown, shown + offset_kwh.item(car))

        believed = count(kept.register_s, kept.register_kwh, kept.register_offset_kwh)
        candidate = count(kept.candidate_s, kept.candidate_kwh, kept.candidate_offset_kwh)
        return cls(
            arrival_s, max_possible_kw, believed, None if math.isnan(candidate.at_s) else candidate
        )

    def judge(self, at_s: float, shown_kwh: float, assumed_kwh: float) -> Verdict:
        """Judge a new value. `assumed_kwh` is the car's energy by then, going by its setpoints."""
        counts = [self.believed, self.candidate] if self.candidate else [self.believed]
        fitting = [count for count in counts if self._fits(count, at_s, shown_kwh)]
        if self._repeats_candidate(at_s, shown_kwh) and self.believed not in fitting:
            return Verdict(self.believed, self.candidate, None)
        if fitting:
            last = min(
                fitting, key=lambda c: abs(c.followed_by(at_s, shown_kwh).total_kwh - assumed_kwh)
            )
            count = last.followed_by(at_s, shown_kwh)
            # If the candidate won, the value that it replaces becomes the candidate.
            return Verdict(count, None if last is self.believed else self.believed, count.total_kwh)
        if self.believed == (self.arrival_s, 0, 0):  # a lifetime total: only its increases count
            return Verdict(Count(at_s, shown_kwh, assumed_kwh), self.believed, assumed_kwh)
        if self._may_be_reset(at_s, shown_kwh):
            total_kwh = self.believed.total_kwh + shown_kwh
            return Verdict(self.believed, Count(at_s, shown_kwh, total_kwh), total_kwh)
        return Verdict(self.believed, self._candidate(at_s, shown_kwh, assumed_kwh), None)

    def _possible_kwh(self, since_s: float, at_s: float) -> float:
        return self.max_possible_kw * (at_s - since_s + SLACK_S) / 3600 + JITTER_KWH

    def _fits(self, count: Count, at_s: float, shown_kwh: float) -> bool:
        return -JITTER_KWH <= shown_kwh - count.shown_kwh <= self._possible_kwh(count.at_s, at_s)

    def _repeats_candidate(self, at_s: float, shown_kwh: float) -> bool:
        candidate = self.candidate
        return (
            candidate is not None
            and shown_kwh == candidate.shown_kwh
            and at_s < candidate.at_s + REPEAT_CONFIRMS_S
        )

    def _may_be_reset(self, at_s: float, shown_kwh: float) -> bool:
        """Return whether the counter may have reset. Zero is more often a failed read."""
        last = self.believed
        return (
            0
            < shown_kwh
            <= min(self._possible_kwh(last.at_s, at_s), MAX_RESET_SHARE * last.shown_kwh)
        )

    def _candidate(self, at_s: float, shown_kwh: float, assumed_kwh: float) -> Count:
        """Return the count to use if this value is confirmed.

        A counter that only fell a little or caught up keeps its own figure. Otherwise the assumed
        energy is used.
        """
        count = self.believed.followed_by(at_s, shown_kwh)
        min_kwh = self.believed.total_kwh - self._possible_kwh(self.believed.at_s, at_s)
        if shown_kwh and min_kwh <= count.total_kwh <= self._possible_kwh(self.arrival_s, at_s):
            return count
        return Count(at_s, shown_kwh, assumed_kwh)


def keep(kept: CounterColumns, car: int, verdict: Verdict) -> None:
    """Store a verdict in the checkpoint."""
    believed, candidate = verdict.believed, verdict.candidate or Count(math.nan, 0, 0)
    kept.register_s[car], kept.register_kwh[car] = believed.at_s, believed.shown_kwh
    kept.register_offset_kwh[car] = believed.total_kwh - believed.shown_kwh
    kept.candidate_s[car], kept.candidate_kwh[car] = candidate.at_s, candidate.shown_kwh
    kept.candidate_offset_kwh[car] = candidate.total_kwh - candidate.shown_kwh
