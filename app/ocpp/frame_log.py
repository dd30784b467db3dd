"""Each station's latest frames, for the installer. Cards and passwords are left out."""

import re
from collections import defaultdict, deque
from functools import partial

import msgspec

from app.store.redis.live import LOGGED_FRAMES

MOST_CHARACTERS = 1000
_CARD = re.compile(
    r'("(?:idTag|idToken|parentIdTag|additionalIdToken)"\s*:\s*)(?:"(?:[^"\\]|\\.)*"?|\d+)', re.I
)
_PASSWORD = re.compile(r"AuthorizationKey|BasicAuthPassword", re.I)


class FrameLog:
    def __init__(self) -> None:
        self._held = defaultdict[tuple[str, str], deque[tuple[float, str, str]]](
            partial(deque, maxlen=LOGGED_FRAMES)
        )

    def add(self, station: tuple[str, str], at_s: float, sender: str, frame: str) -> None:
        self._held[station].append((at_s, sender, frame[:MOST_CHARACTERS]))

    def take(self) -> dict[tuple[str, str], list[bytes]]:
        held = dict(self._held)
        self._held.clear()
        return {
            station: [msgspec.json.encode((at_s, by, _bare(frame))) for at_s, by, frame in frames]
            for station, frames in held.items()
        }


def _bare(frame: str) -> str:
    return "(a frame with a password)" if _PASSWORD.search(frame) else _CARD.sub(r'\1"…"', frame)
