"""The times in a station's messages. Its clock may be unset, wrong, or in another zone."""

import math
from collections import deque
from datetime import UTC, datetime
from typing import Any

from app.model.events import MAX_STAY_S

SKEWED_S = 90
"""A clock that is further off is corrected."""
STEADY_S, STEADY_MESSAGES = 30, 3
"""An offset is steady if so many messages, at least this far apart, agree within this time."""
MAX_AGE_S = MAX_STAY_S - 86_400
"""An older timestamp comes from a clock that is not set."""
MAX_SKEW_S = 15 * 3600
"""No zone is further off than this, so such a clock is not set at all."""


def to_seconds(stamp: Any) -> float | None:
    try:
        moment = datetime.fromisoformat(stamp.strip().replace("z", "Z"))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (AttributeError, ValueError, OverflowError):
        return None


class StationClock:
    """Estimates how far a station's clock is off, and corrects its timestamps.

    A message from the future shows a fast clock. One from the past may have waited in a queue, so a
    clock counts as slow only when three messages, sent at different times, are equally late.
    """

    def __init__(self, skew_s: float = 0, *, is_unset: bool = False) -> None:
        self.skew_s, self.is_unset = skew_s, is_unset
        self.skewed_since_s = -math.inf
        self._max_ahead_s = -math.inf
        self.now_s = 0.0
        """When the message in hand was received, by the service's clock."""
        self._latest = deque[tuple[float, float]](maxlen=STEADY_MESSAGES)

    def time_s(self, stamp: Any) -> float:
        """Return a timestamp in the service's time, or the time of receipt if it is implausible."""
        if (stamp_s := to_seconds(stamp)) is None:
            return self.now_s
        self.is_unset = not -MAX_AGE_S < stamp_s - self.now_s < MAX_SKEW_S
        if self.is_unset:
            return self.now_s
        self._update_skew(stamp_s - self.now_s)
        return min(stamp_s - self.skew_s, self.now_s)

    @property
    def suspected_s(self) -> float:
        """How far the clock is behind at worst, while its messages may also be merely late."""
        is_suspect = not self.skew_s and -MAX_SKEW_S < self._max_ahead_s < -SKEWED_S
        return 60 * math.floor(self._max_ahead_s / 60) if is_suspect else 0

    def _update_skew(self, ahead_s: float) -> None:
        self._max_ahead_s = max(self._max_ahead_s, ahead_s)
        if not self._latest or self.now_s > self._latest[-1][0] + STEADY_S:
            self._latest.append((self.now_s, ahead_s))
        offsets_s = [offset_s for _, offset_s in self._latest]
        is_steady = len(offsets_s) == STEADY_MESSAGES and max(offsets_s) - min(offsets_s) < STEADY_S
        if is_steady or ahead_s > self.skew_s + SKEWED_S:
            seen_s = max(ahead_s, *offsets_s)
            if abs(seen_s - self.skew_s) > STEADY_S:
                self.skew_s = round(seen_s) if SKEWED_S < abs(seen_s) < MAX_SKEW_S else 0
                self.skewed_since_s = self.now_s
