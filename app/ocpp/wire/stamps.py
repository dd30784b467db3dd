"""The times in a station's messages. Its clock may be unset, wrong, or in another zone."""

from collections import deque
from datetime import UTC, datetime
from typing import Any

from app.model.events import MAX_STAY_S

SKEWED_S = 90
"""A clock that is further off is corrected."""
STEADY_S = 30
MOST_SKEW_S = 15 * 3600
"""No zone is further off than this, so such a clock is not set at all."""


def to_seconds(stamp: Any) -> float | None:
    try:
        moment = datetime.fromisoformat(stamp.strip().replace("z", "Z"))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (AttributeError, ValueError, OverflowError):
        return None


class StationClock:
    """A message from the future shows a fast clock. One from the past may have waited in a queue,
    so a clock counts as slow only when three messages, sent at different times, are equally late.
    """

    def __init__(self) -> None:
        self.skew_s = 0.0
        self.now_s = 0.0
        """When the message in hand was received, by the service's clock."""
        self._latest = deque[tuple[float, float]](maxlen=3)

    def time_s(self, stamp: Any) -> float:
        """The time of receipt, if the stamp is absurd."""
        if (said_s := self.said_s(stamp)) is None:
            return self.now_s
        self._learn(said_s - self.now_s)
        return min(said_s - self.skew_s, self.now_s)

    def said_s(self, stamp: Any) -> float | None:
        said_s = to_seconds(stamp)
        is_possible = said_s and -MAX_STAY_S + 86_400 < said_s - self.now_s < MOST_SKEW_S
        return said_s if is_possible else None

    def _learn(self, ahead_s: float) -> None:
        if not self._latest or self.now_s > self._latest[-1][0] + STEADY_S:
            self._latest.append((self.now_s, ahead_s))
        offsets_s = [offset_s for _, offset_s in self._latest]
        is_steady = len(offsets_s) == 3 and max(offsets_s) - min(offsets_s) < STEADY_S
        if is_steady or ahead_s > self.skew_s + SKEWED_S:
            seen_s = max(ahead_s, *offsets_s)
            if abs(seen_s - self.skew_s) > STEADY_S:
                self.skew_s = round(seen_s) if SKEWED_S < abs(seen_s) < MOST_SKEW_S else 0
