"""What follows from a poll: its record when Redis cannot take one, and the site's revision."""

import asyncio
import json
import time

from app.model.slots import iso
from app.service.context import Service
from app.service.errors import UnavailableError
from app.service.logs import log
from app.service.publish import rebuild
from app.service.turn import take_turn
from app.store import polls
from app.store.live import SETPOINTS, Found, awaited_field, charger_field

GAP_S = 0.5
"""The least time between one process's revisions of a site for polls."""


def poll_postgres(service: Service, site_id: str, charger_id: str | None, *, counts: bool) -> Found:
    """What the poll script does, for when Redis cannot."""
    fresh = rebuild(service, site_id)
    items = fresh.fields.get(SETPOINTS if charger_id is None else charger_field(charger_id))
    found = Found(None, fresh.slot_start.encode(), (items or "").encode())
    if counts and charger_id is not None and items is not None:
        if items and fresh.valid_until_s <= service.clock.expired_before_s():
            expiry = iso(fresh.valid_until_s)
            raise UnavailableError("setpoints", f"expired at {expiry}; apply the last fallback_kw")
        point = json.loads(items or "{}")
        power_kw, fallback_kw = point.get("power_kw", 0), point.get("fallback_kw", 0)
        record = polls.Record(fresh.serial, power_kw, fallback_kw, fresh.valid_until_s)
        with service.db.begin() as conn:
            polls.save(conn, site_id, charger_id, record)
        found.was_awaited = awaited_field(charger_id) in fresh.fields
    return found


def revise(service: Service, site_id: str) -> None:
    """Never fails: the charger has had its answer, and the next tick hands the power on too."""
    try:
        with take_turn(service, site_id) as turn:
            turn.decide_for_polls()
    except Exception as error:
        service.instruments.failures.labels("handover").inc()
        log.warning("not revised", site=site_id, error=str(error).partition("\n")[0])


class Reviser:
    """Merges the revisions that polls ask for, so that a hundred chargers cause a few."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._asked: set[str] = set()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._rests_until: dict[str, float] = {}

    def start(self, site_id: str) -> asyncio.Task[None]:
        self._asked.add(site_id)
        if site_id not in self._tasks or self._tasks[site_id].done():
            self._tasks[site_id] = asyncio.create_task(self._revise(site_id))
        return self._tasks[site_id]

    async def finish(self, site_id: str) -> None:
        await asyncio.shield(self.start(site_id))

    async def _revise(self, site_id: str) -> None:
        while site_id in self._asked:
            await asyncio.sleep(self._rests_until.get(site_id, 0) - time.monotonic())
            self._asked.remove(site_id)
            began = time.monotonic()
            await asyncio.to_thread(revise, self._service, site_id)
            # A site that is slow to decide stays unlocked half the time, for its other events.
            ended = time.monotonic()
            self._rests_until[site_id] = ended + max(GAP_S, ended - began)
