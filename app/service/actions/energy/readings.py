"""Posted readings: finding their session or meter, then deciding again or correcting the past."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from msgspec import Struct
from redis import RedisError

from app.files import limits
from app.model.energy.meters import timeout_s
from app.model.errors import InputError
from app.model.events import BatteryReading, BuildingReading, CarReading, Event
from app.model.results import Session
from app.model.site.settings import Site
from app.model.slots import iso
from app.service.actions.energy import late_readings
from app.service.actions.site.sites import check_circuit
from app.service.context import Service
from app.service.errors import ForbiddenError, NotFoundError
from app.service.live import regulator
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.charging import sessions

SKEW_S = 60
"""A meter's clock may be this far ahead of ours."""
LATE_READING_S = 300
"""A charger's reading still belongs to its last session for this long after that closed."""
REPLAN_WAIT_S = 1.0
"""How long a post waits for the new plan that it causes. Any cut has been sent by then."""
MAX_CAPACITY_FACTOR, MAX_POWER_FACTOR = 1.2, 10
"""A battery's reading above these multiples of its capacity or power is in the wrong unit."""
MAX_LATE = 2000
"""The most readings of closed sessions in one post. Each costs queries under the site's lock."""


class Posted(Struct, frozen=True):
    """One reading as it was posted: of a car, the building, the solar panels or a battery."""

    prefix: str = ""
    """What goes before a field's name in an error."""
    at_s: float | None = None
    session_id: str | None = None
    charger_id: str | None = None
    energy_kwh: float | None = None
    power_kw: float | None = None
    current_a: tuple[float, ...] | None = None
    soc_percent: float | None = None
    status: str | None = None
    error: str | None = None
    circuit: str | None = None
    load_kw: float | None = None
    solar_kw: float | None = None
    load_a: tuple[float, float, float] | None = None
    includes_chargers: bool = False
    every_s: float | None = None
    solar_id: str | None = None
    battery_id: str | None = None
    stored_kwh: float | None = None
    lent_kwh: float | None = None

    @property
    def is_of_a_car(self) -> bool:
        return self.session_id is not None or self.charger_id is not None

    def of_car(self, session_id: str, at_s: float) -> CarReading:
        has_no_power = self.status == "SuspendedEV" and self.power_kw is None and not self.current_a
        measured = self.energy_kwh, 0 if has_no_power else self.power_kw, self.current_a
        reported = self.soc_percent, self.status, self.error
        return CarReading(session_id, at_s, *measured, *reported, self.lent_kwh)

    def of_site(self, site: Site, at_s: float) -> regulator.Reading:
        return self._of_battery(site, at_s) if self.battery_id else self._of_building(site, at_s)

    def _of_battery(self, site: Site, at_s: float) -> BatteryReading:
        battery, prefix = site.battery(self.battery_id or ""), self.prefix
        if battery is None:
            raise InputError(f"{prefix}battery_id", f"there is no battery {self.battery_id!r}")
        stored_kwh, rated_kw = self.stored_kwh, max(battery.max_charge_kw, battery.max_discharge_kw)
        if stored_kwh is None:
            stored_kwh = (self.soc_percent or 0) / 100 * battery.capacity_kwh
        if stored_kwh > MAX_CAPACITY_FACTOR * battery.capacity_kwh:
            cause = f"is far above the battery's capacity_kwh of {battery.capacity_kwh:g}"
            raise InputError(f"{prefix}stored_kwh", cause)
        if rated_kw and abs(self.power_kw or 0) > MAX_POWER_FACTOR * rated_kw:
            raise InputError(f"{prefix}power_kw", f"is far above the battery's {rated_kw:g} kW")
        fresh_s = self.every_s and timeout_s(self.every_s)
        return BatteryReading(battery.id, at_s, stored_kwh, self.power_kw, fresh_s)

    def _of_building(self, site: Site, at_s: float) -> BuildingReading:
        check_circuit(site, self.circuit, self.prefix, "load_a" if self.load_a else None)
        loads = self.load_kw, self.solar_kw, self.load_a
        fresh_s = self.every_s and timeout_s(self.every_s)
        return BuildingReading(
            at_s, self.circuit, *loads, self.includes_chargers, fresh_s, solar_id=self.solar_id
        )


def post(service: Service, site_id: str, posted: Sequence[Posted], only_charger: str | None) -> int:
    """Apply readings, and return how many were used.

    On the wall clock, those of the building and batteries go to the regulator first.
    """
    remaining = posted
    if (
        only_charger is None
        and service.clock.grace_s
        and regulate(service, site_id, posted, REPLAN_WAIT_S)
    ):
        remaining = [reading for reading in posted if reading.is_of_a_car]
        if not remaining:
            return len(posted)
    with lock_site(service, site_id) as locked:
        return len(posted) - len(remaining) + apply(locked, remaining, only_charger)


def regulate(service: Service, site_id: str, posted: Sequence[Posted], wait_s: float) -> bool:
    """Give the building's readings to the regulator, with no lock and no Postgres.

    Returns False, and does nothing, if they need a decision. If they call for a new plan as well,
    it waits for that for up to `wait_s`.
    """
    if all(reading.is_of_a_car for reading in posted):
        return False
    with suppress(RedisError):
        found = regulator.current(service, site_id)
        if found and all(_regulator_can_take(reading, found) for reading in posted):
            site, now_s = found.live.site, found.now_s
            of_site = [p.of_site(site, p.at_s or now_s) for p in posted if not p.is_of_a_car]
            # Batteries first: their power is needed to interpret a meter's reading of that time.
            of_site.sort(key=lambda r: (r.at_s, isinstance(r, BuildingReading)))
            needs_new_plan = regulator.step(service, found, of_site)
            if needs_new_plan:
                replan(service, site_id).join(wait_s)
            return needs_new_plan is not None
    return False


def _regulator_can_take(reading: Posted, found: regulator.Current) -> bool:
    """Return whether the reading is recent, and names no session that the plan does not know."""
    plan = found.live.plan
    if abs((reading.at_s or found.now_s) - found.now_s) > SKEW_S:
        return False
    if reading.session_id is not None:
        charger_id = dict(zip(plan.session_id, plan.charger_id, strict=True)).get(
            reading.session_id
        )
        return charger_id is not None and reading.charger_id in (None, charger_id)
    return True


def replan(service: Service, site_id: str) -> threading.Thread:
    """Start a decision for what the regulator has seen, unless one is under way."""

    def decide() -> None:
        try:
            with lock_site(service, site_id) as locked:
                locked.decide("reading")
        except Exception as error:  # the next reading asks again
            service.instruments.failures.labels("regulator").inc()
            log.warning("not replanned", site=site_id, error=str(error).partition("\n")[0])

    thread = service.replans.get(site_id)
    if thread is None or not thread.is_alive():
        thread = threading.Thread(target=decide, name="replan", daemon=True)
        thread.start()
        service.replans[site_id] = thread
    return thread


def apply(locked: LockedSite, posted: Sequence[Posted], only_charger: str | None) -> int:
    """Apply readings in one decision, and return how many were used."""
    timed = sorted(((_time_s(locked, p), p) for p in posted), key=lambda pair: pair[0])
    finder = _SessionFinder(locked, timed, only_charger)
    events: list[Event] = []
    late: list[tuple[str, float, Posted]] = []
    for at_s, p in timed:
        if not p.is_of_a_car:
            if only_charger is not None:
                raise ForbiddenError("Authorization", "this key posts only its car's readings")
            events.append(p.of_site(locked.site, at_s))
        elif (name := finder.session_id(p, at_s)) in finder.open:
            _check_direction(locked, p, str(name))
            events.append(p.of_car(str(name), at_s))
        elif name is not None and (p.energy_kwh, p.lent_kwh) != (None, None):
            late.append((name, at_s, p))
            limits.check("readings", len(late), MAX_LATE, "readings of closed sessions")
    corrected = sum(_correct(locked, *reading) for reading in late)
    if events or corrected:
        locked.decide("reading", *events)
    return len(events) + corrected


def _correct(locked: LockedSite, session_id: str, at_s: float, reading: Posted) -> bool:
    """Apply a reading to a closed session, and return whether that changed it."""
    is_changed = False
    if reading.lent_kwh is not None:
        is_changed |= late_readings.correct_loan(locked, session_id, at_s, reading.lent_kwh)
    if reading.energy_kwh is not None:
        is_changed |= late_readings.correct(locked, session_id, at_s, reading.energy_kwh)
    return is_changed


def _check_direction(locked: LockedSite, reading: Posted, session_id: str) -> None:
    """Refuse negative power from a car that cannot discharge: its meter is wired backwards."""
    cars = locked.checkpoint.cars
    if (reading.power_kw or 0) < 0 and not cars.is_bidirectional(cars.session_id.index(session_id)):
        cause = "must be 0 or more, since the session has no max_discharge_kw"
        raise InputError(f"{reading.prefix}power_kw", cause)


def _time_s(locked: LockedSite, reading: Posted) -> float:
    if reading.at_s is None:
        return locked.now_s
    if reading.at_s > locked.now_s + SKEW_S:
        raise InputError(
            f"{reading.prefix}time", f"is in the future; it is now {iso(locked.now_s)}"
        )
    return reading.at_s


class _SessionFinder:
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
            since_s = timed[0][0] - LATE_READING_S
            for row in sessions.closed_since(locked.conn, locked.row.id, earlier, since_s):
                self._past[row.charger_id] += [row.record] if row.record else []

    def session_id(self, reading: Posted, at_s: float) -> str | None:
        name, charger_id, key_charger = reading.session_id, reading.charger_id, self._only_charger
        if key_charger is not None and charger_id not in (None, key_charger):
            raise ForbiddenError(f"{reading.prefix}charger_id", f"this key is for {key_charger!r}")
        if name is None:
            return self._present_at(str(charger_id), at_s) or self._past_at(str(charger_id), at_s)
        if (its_charger := self.open.get(name) or self._closed.get(name)) is None:
            row = sessions.read(self._locked.conn, self._locked.row.id, name)
            its_charger = self._closed[name] = row.charger_id if row else None
        if its_charger is None or key_charger not in (None, its_charger):
            raise NotFoundError(f"{reading.prefix}session_id", f"there is no session {name!r}")
        if charger_id not in (None, its_charger):
            raise InputError(f"{reading.prefix}charger_id", f"the session is on {its_charger!r}")
        return name

    def _present_at(self, charger_id: str, at_s: float) -> str | None:
        name, arrival_s = self._present.get(charger_id, (None, at_s))
        return name if arrival_s <= at_s else None

    def _past_at(self, charger_id: str, at_s: float) -> str | None:
        last = next((s for s in self._past[charger_id] if s.arrival_s <= at_s), None)
        return last.session_id if last and at_s <= (last.closed_s or 0) + LATE_READING_S else None
