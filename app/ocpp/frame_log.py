"""Each station's latest frames, for the installer. Cards and passwords are left out."""

import re
from collections import defaultdict, deque

import msgspec

from app.model.ocpp.commands import without_login
from app.store.redis.frames import LOGGED_FRAMES

MAX_CHARACTERS = 1000
_CARD = re.compile(
    r'("(?:idTag|idToken|parentIdTag|additionalIdToken)"\s*:\s*)(?:"(?:[^"\\]|\\.)*"?|\d+)', re.I
)
_PASSWORD = re.compile(r"AuthorizationKey|passw|secret|psk|signed(Data|MeterValue)", re.I)
_ROUTINE = re.compile(r'"(?:Heartbeat|MeterValues|MeterValuePeriodic|MeterValueClock)"')
_ID = re.compile(r'\s*\[\s*\d\s*,\s*"([^"]*)')


class FrameLog:
    def __init__(self) -> None:
        self._pending = defaultdict[tuple[str, str], deque[tuple[float, str, str]]](
            lambda: deque(maxlen=LOGGED_FRAMES["day"])
        )
        self._routine_ids: dict[tuple[str, str], str | None] = {}

    def add(self, station: tuple[str, str], at_s: float, sender: str, frame: str) -> None:
        self._pending[station].append((at_s, sender, frame[:MAX_CHARACTERS]))

    def take(self) -> dict[tuple[str, str, str], list[bytes]]:
        """Return the new entries by site, station and log. The day's log has no routine calls."""
        logs = defaultdict[tuple[str, str, str], list[bytes]](list)
        for station, frames in self._pending.items():
            for at_s, sender, frame in frames:
                entry = msgspec.json.encode((at_s, sender, _redacted(frame)))
                logs[*station, "latest"].append(entry)
                if not self._is_routine(station, frame):
                    logs[*station, "day"].append(entry)
        self._pending.clear()
        return logs

    def _is_routine(self, station: tuple[str, str], frame: str) -> bool:
        call_id = found[1] if (found := _ID.match(frame)) else None
        if _ROUTINE.search(frame):
            self._routine_ids[station] = call_id
        return call_id is not None and call_id == self._routine_ids.get(station)


def _redacted(frame: str) -> str:
    frame = without_login(_CARD.sub(r'\1"…"', frame))
    return "(a frame with a password or a signed value)" if _PASSWORD.search(frame) else frame
