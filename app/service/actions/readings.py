"""Posted meter readings: whose they are, and whether they revise the site or correct the past."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec import Struct

from app.files import limits
from app.model.errors import InputError
from app.model.events import BuildingReading, CarReading, Event
from app.model.results import Session
from app.model.slots import iso
from app.service.actions import late_readings
from app.service.actions.sites import check_circuit
from app.service.context import Service
from app.service.errors import ForbiddenError, NotFoundError
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries import sessions

SKEW_S = 60
"""A meter's clock may be this far ahead of ours."""
LAST_WORD_S = 300
"""A charger's reading is its last car's for this long after that session closed."""
MAX_LATE = 2000
"""Readings of closed sessions in one post. Each costs queries while the site is locked."""


class Posted(Struct, frozen=True):
    prefix: str = ""
    """What goes before a field's name in an error."""
    at_s: float | None = None
    session_id: str | None = None
    charger_id: str | None = None
    energy_kwh: float | None = None
    power_kw: float | None = None
    current_a: tuple[float, ...] | None = None
    circuit: str | None = None
    load_kw: float | None = None
    solar_kw: float | None = None
    load_a: tuple[float, float, float] | None = None
    includes_chargers: bool = False


def post(service: Service, site_id: str, posted: Sequence[Posted], only_charger: str | None) -> int:
    """Returns how many were of use."""
    with lock_site(service, site_id) as locked:
        return apply(locked, posted, only_charger)


def apply(locked: LockedSite, posted: Sequence[Posted], only_charger: str | None) -> int:
    timed = sorted(((_time_s(locked, p), p) for p in posted), key=lambda pair: pair[0])
    owners = _Owners(locked, timed, only_charger)
    events: list[Event] = []
    late: list[tuple[str, float, float]] = []
    for at_s, p in timed:
        if p.session_id is None and p.charger_id is None:
            if only_charger is not None:
                raise ForbiddenError("Authorization", "this key posts only its car's readings")
            check_circuit(locked.site, p.circuit, p.prefix, "load_a" if p.load_a else None)
            loads = p.load_kw, p.solar_kw, p.load_a
            events.append(BuildingReading(at_s, p.circuit, *loads, p.includes_chargers))
        elif (name := owners.session_id(p, at_s)) in owners.open:
            events.append(CarReading(str(name), at_s, p.energy_kwh, p.power_kw, p.current_a))
        elif name is not None and p.energy_kwh is not None:
            late.append((name, at_s, p.energy_kwh))
            limits.check("readings", len(late), MAX_LATE, "readings of closed sessions")
    corrected = sum(late_readings.correct(locked, *reading) for reading in late)
    if events or corrected:
        locked.decide("reading", *events)
    return len(events) + corrected


def _time_s(locked: LockedSite, reading: Posted) -> float:
    if reading.at_s is None:
        return locked.now_s
    if reading.at_s > locked.now_s + SKEW_S:
        raise InputError(
            f"{reading.prefix}time", f"is in the future; it is now {iso(locked.now_s)}"
        )
    return reading.at_s


class _Owners:
    """Finds the session that a car's reading belongs to."""

    def __init__(
        self, locked: LockedSite, timed: list[tuple[float, Posted]], only_charger: str | None
    ) -> None:
        self._locked, self._only_charger = locked, only_charger
        cars = locked.checkpoint.cars
        self.open = dict(zip(cars.session_id, cars.charger_id, strict=True))
        stays = zip(cars.session_id, cars.asked.arrival_s.tolist(), strict=True)
        self._present = dict(zip(cars.charger_id, stays, strict=True))
        self._closed: dict[str, str | None] = {}
        self._past: dict[str, list[Session]] = defaultdict(list)
        earlier = {
            p.charger_id
            for at_s, p in timed
            if p.charger_id and not p.session_id and not self._present_at(p.charger_id, at_s)
        }
        if earlier:
            since_s = timed[0][0] - LAST_WORD_S
            for row in sessions.closed_since(locked.conn, locked.row.id, earlier, since_s):
                self._past[row.charger_id] += [row.record] if row.record else []

    def session_id(self, reading: Posted, at_s: float) -> str | None:
        name, charger_id, own = reading.session_id, reading.charger_id, self._only_charger
        if own is not None and charger_id not in (None, own):
            raise ForbiddenError(f"{reading.prefix}charger_id", f"this key is for {own!r}")
        if name is None:
            return self._present_at(str(charger_id), at_s) or self._past_at(str(charger_id), at_s)
        if (place := self.open.get(name) or self._closed.get(name)) is None:
            row = sessions.read(self._locked.conn, self._locked.row.id, name)
            place = self._closed[name] = row.charger_id if row else None
        if place is None or own not in (None, place):
            raise NotFoundError(f"{reading.prefix}session_id", f"there is no session {name!r}")
        if charger_id not in (None, place):
            raise InputError(f"{reading.prefix}charger_id", f"the session is on {place!r}")
        return name

    def _present_at(self, charger_id: str, at_s: float) -> str | None:
        name, arrival_s = self._present.get(charger_id, (None, at_s))
        return name if arrival_s <= at_s else None

    def _past_at(self, charger_id: str, at_s: float) -> str | None:
        last = next((s for s in self._past[charger_id] if s.arrival_s <= at_s), None)
        return last.session_id if last and at_s <= (last.closed_s or 0) + LAST_WORD_S else None
