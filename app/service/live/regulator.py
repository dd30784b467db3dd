"""Runs the regulator on the state in Redis. Nothing here waits for Postgres or for a site's lock.

Each step reads the state, computes, and stores the result. If another step stored first, it starts
over. So any number of processes may regulate one site.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec import structs
from redis import RedisError

from app.control.regulator import batteries, feedback, headroom
from app.control.regulator.observe import observe
from app.control.regulator.regulate import regulate
from app.control.state.batteries import BatteryState
from app.control.state.checkpoint import Checkpoint, valid_until_s
from app.control.state.regulation import Observation, Regulation
from app.forecast import solar
from app.model.arrays import Floats
from app.model.charging.polls import updated
from app.model.codec import decode, encode
from app.model.events import BatteryReading, BuildingReading
from app.model.slots import SLOT_S, iso, slot_of
from app.service.clock import JUMP_S, WallClock
from app.service.context import Service
from app.service.live.render import LivePlan
from app.store.redis.live import OVERTAKEN, Publication, Regulated, Regulator

Reading = BuildingReading | BatteryReading
Device = TypeVar("Device", Observation, BatteryState)


class Current(NamedTuple):
    """A site's regulator as Redis holds it."""

    site_id: str
    stored: Regulator
    live: LivePlan
    now_s: float

    @property
    def state(self) -> Regulation:
        assert self.stored.state
        return decode(self.stored.state, Regulation)


@lru_cache(maxsize=256)
def _live_plan(data: bytes) -> LivePlan:
    return decode(data, LivePlan)


def current(service: Service, site_id: str) -> Current | None:
    """Return the site's regulator, or None if Redis has no plan in force. Raises `RedisError`."""
    stored = service.live.regulator(site_id)
    if stored.plan is None:
        return None
    live = _live_plan(stored.plan)
    now_s = _now_s(service, live)
    is_in_force = live.plan.at_s - JUMP_S <= now_s < valid_until_s(live.plan.at_s)
    return Current(site_id, stored, live, max(now_s, live.plan.at_s)) if is_in_force else None


def step(service: Service, found: Current, readings: Sequence[Reading]) -> bool | None:
    """Regulate with these readings, and return whether they call for a new plan.

    Returns None, and does nothing, if the plan does not know one of their meters or has expired.
    """
    of_meters = [r for r in readings if isinstance(r, BuildingReading) and r.has_load]
    while True:
        live, before, now_s = found.live, found.state, found.now_s
        if any((reading.circuit or "") not in live.plan.shares for reading in of_meters):
            return None
        state = before
        for reading in readings:
            state = _observe(live, state, structs.replace(reading, at_s=min(reading.at_s, now_s)))
        state = regulate(live.site, live.plan, state, _fetched_kw(live, found.stored), now_s)
        is_same = _setpoints(before) == _setpoints(state)
        fields = {} if is_same else live.offers_in(state).fields()
        slot_start = iso(slot_of(live.plan.at_s) * SLOT_S)
        changes = Publication(found.site_id, found.stored.serial, slot_start, 0, fields)
        if service.live.regulate(changes, _to_store(live, found.stored, state, now_s)):
            return feedback.needs_new_plan(live.site, live.plan, state, now_s)
        if (again := current(service, found.site_id)) is None:
            return None
        found = again


def _observe(live: LivePlan, state: Regulation, reading: Reading) -> Regulation:
    if isinstance(reading, BuildingReading):
        return observe(live.site, live.plan, state, reading)
    own = batteries.observe(live.site, state.batteries, reading, live.plan.timing)
    return structs.replace(state, batteries=own)


def _setpoints(state: Regulation) -> object:
    """Return the part of the state that is sent to chargers and batteries."""
    of_batteries = {name: each.setpoint_kw for name, each in state.batteries.items()}
    return state.log.offered_kw[-1].tolist(), state.waiting, of_batteries


def publish(service: Service, publication: Publication) -> int:
    """Store a decision, regulated by what has been read since it began. Raises `RedisError`.

    Returns the serial that Redis had, zero for none.
    """
    if publication.plan is None:
        return service.live.publish(publication)
    live, found = _live_plan(publication.plan), OVERTAKEN
    while found == OVERTAKEN:
        stored = service.live.regulator(publication.site_id)
        now_s = max(_now_s(service, live), live.plan.at_s)
        state = _merged(live, stored, now_s)
        state = regulate(live.site, live.plan, state, _fetched_kw(live, stored), now_s)
        fields = publication.fields | live.offers_in(state).fields()
        regulated = structs.replace(publication, fields=fields)
        found = service.live.publish(regulated, _to_store(live, stored, state, now_s))
    return found


def with_latest(service: Service, site_id: str, checkpoint: Checkpoint) -> Checkpoint:
    """Return the checkpoint with the regulator's state as it is now, if Redis has that."""
    if checkpoint.bounds is None:
        return checkpoint
    with suppress(RedisError):
        if data := service.live.regulator(site_id).state:
            latest = _with_newest_readings(decode(data, Regulation), checkpoint.regulation)
            return structs.replace(checkpoint, regulation=latest)
    return checkpoint


def _now_s(service: Service, live: LivePlan) -> float:
    """Return the time without asking Postgres. A manual clock moves only with a decision."""
    return service.clock.read() if isinstance(service.clock, WallClock) else live.plan.at_s


def _merged(live: LivePlan, stored: Regulator, now_s: float) -> Regulation:
    """Combine a new decision's state with that in Redis, which knows the setpoints really sent.

    The state in Redis is ignored if the clock has gone back.
    """
    if stored.state is None or stored.plan is None:
        return live.regulation
    if _live_plan(stored.plan).plan.at_s > now_s + JUMP_S:
        return live.regulation
    return _with_newest_readings(decode(stored.state, Regulation), live.regulation)


def _with_newest_readings(state: Regulation, decided: Regulation) -> Regulation:
    """Return `state`, with each meter and battery from `decided` if it has a newer reading."""
    return structs.replace(
        state,
        meters=_newest(state.meters, decided.meters),
        solar=solar.newest(state.solar, decided.solar),
        batteries=_newest(state.batteries, decided.batteries),
    )


def _newest(stored: dict[str, Device], decided: dict[str, Device]) -> dict[str, Device]:
    return stored | {
        name: device
        for name, device in decided.items()
        if name not in stored or device.serial > stored[name].serial
    }


def _fetched_kw(live: LivePlan, stored: Regulator) -> Floats:
    """Return the setpoint that each car's charger last fetched, or NaN if that is too old."""
    records = updated(live.records, stored.records.items())
    valid_s = (slot_of(live.plan.at_s) + 1) * SLOT_S
    own = (records.get(name) for name in live.plan.charger_id)
    fetched_kw = [r.power_kw if r and r.valid_until_s >= valid_s else np.nan for r in own]
    return np.array(fetched_kw, float).clip(0)


def _to_store(live: LivePlan, stored: Regulator, state: Regulation, now_s: float) -> Regulated:
    """Pack the state for Redis, with the time at which the next meter or battery goes stale."""
    stale_s = [headroom.stale_s(live.site, meter) for meter in state.meters.values()]
    stale_s += [battery.stale_s(live.site) for battery in state.batteries.values()]
    due_s = min((at_s for at_s in stale_s if at_s > now_s), default=None)
    return Regulated(stored.version, encode(state), due_s)
