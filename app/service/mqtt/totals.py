"""Energy totals that never decrease, since Home Assistant would take a drop for a new meter."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec import Struct

from app.model.results import Session
from app.model.slots import SLOT_S

LATE_S = 3600
"""A closed session is followed for this long, since its last reading may be late."""


class Totals(Struct, frozen=True):
    at_s: float
    since_s: float
    """Sessions that closed before this are no longer followed."""
    kwh: dict[str, float] = {}
    """The totals, by counter."""
    powers_kw: dict[str, float] = {}
    """The powers at `at_s`, by counter. One that was not known is left out."""
    sessions_kwh: dict[str, float] = {}
    ahead_kwh: dict[str, float] = {}
    """What corrections have taken back, by counter. The total pauses until that is made up."""


def connector_counter(charger_id: str) -> str:
    return f"connector/{charger_id}"


def counted(
    last: Totals, now_s: float, powers_kw: Mapping[str, float], sessions: Sequence[Session]
) -> Totals:
    """Add the sessions' new energy, and each power that was known at both ends of the interval."""
    kwh, passed_s = defaultdict(float, last.kwh), now_s - last.at_s
    for name in powers_kw:
        is_known = name in last.powers_kw and 0 < passed_s <= SLOT_S
        kwh[name] += last.powers_kw[name] * passed_s / 3600 if is_known else 0
    new_kwh = defaultdict(float, {name: -ahead for name, ahead in last.ahead_kwh.items()})
    for session in sessions:
        unseen_kwh = session.delivered_kwh if session.arrival_s < last.since_s else 0
        before_kwh = last.sessions_kwh.get(session.session_id, unseen_kwh)
        for name in ("cars", connector_counter(session.charger_id)):
            new_kwh[name] += session.delivered_kwh - before_kwh
    for name, change_kwh in new_kwh.items():
        kwh[name] += max(change_kwh, 0)
    ahead_kwh = {name: -change_kwh for name, change_kwh in new_kwh.items() if change_kwh < 0}
    sessions_kwh = {session.session_id: session.delivered_kwh for session in sessions}
    since_s = max(last.since_s, now_s - LATE_S)
    return Totals(now_s, since_s, dict(kwh), dict(powers_kw), sessions_kwh, ahead_kwh)
