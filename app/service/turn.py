"""The one write path: lock the site, decide, commit, publish."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Connection

from app.control import views
from app.control.run import Run
from app.control.step import step
from app.forecast.prices import forecast_prices
from app.model.codec import decode, encode
from app.model.events import Event, Inputs, Poll
from app.model.prices import HISTORY_SLOTS, HORIZON_SLOTS
from app.model.results import Session
from app.model.site import Site
from app.model.slots import SLOT_S, slot_of
from app.service import polls
from app.service.context import Service
from app.service.errors import no_site
from app.service.logs import log
from app.service.publish import publish, render
from app.service.summary import Summary, summarise
from app.store import bookings, database, decisions, ledger, prices, sessions, shadows, sites
from app.store.live import Publication
from app.store.polls import Known
from app.store.tables import LIVE


class Turn:
    """One transaction's hold on a site. It makes at most one decision."""

    def __init__(self, service: Service, conn: Connection, row: sites.SiteRow) -> None:
        self.conn = conn
        self.row = row
        self.site = row.site
        self.publication: Publication | None = None
        self._service = service
        self._last = decode(row.summary, Summary)
        self._changes: dict[str, Any] = {}
        # Read under the lock, and never behind the last decision, so that time only goes forward.
        self._clock_s = service.clock.now_s(conn)
        self.now_s = max(self._clock_s, self._last.at_s)
        self.slot = slot_of(self.now_s)

    @cached_property
    def run(self) -> Run:
        return decode(self.row.checkpoint, Run)

    @cached_property
    def _polls(self) -> Known:
        return polls.gather(self._service, self.conn, self.row, self.run)

    def configure(self, site: Site) -> None:
        """Put new settings in force with this turn's decision."""
        row, settings = self.row, site.model_dump_json()
        ids = {policy: i for policy, i in row.shadow_ids.items() if policy in site.shadows}
        for policy in site.shadows:
            if policy not in ids:
                copy = shadows.ShadowRow(row.id, policy, settings, row.checkpoint, row.serial)
                since_s = self.now_s if sessions.any_at(self.conn, row.id) else None
                ids[policy] = shadows.add(self.conn, copy, since_s)
        self.site = site
        self._changes = {"settings": settings, "shadow_ids": ids}

    def decide_for_polls(self) -> None:
        """Decide if the last decision waits for a poll that has come since."""
        if polls.frees_power(self._polls, self.run):
            self.decide("poll")
        else:
            sites.save(self.conn, self.row.id, polls=encode(self._polls))

    def decide(self, cause: str, *events: Event) -> None:
        conn, row, site, before = self.conn, self.row, self.site, self.run
        known, fetched = polls.for_decision(
            self._service, row.id, self._polls, before, events, self.now_s
        )
        inputs = self._inputs(events, fetched)
        if site.solve_time_limit_s > database.FROZEN_AFTER_S / 2:
            database.allow_silence(conn, site.solve_time_limit_s + database.FROZEN_AFTER_S)
        outcome = step(site, site.policy, before, inputs)
        self.run = run = outcome.run
        setpoints = views.setpoints(site, run)
        summary = summarise(self._last, site, inputs, outcome, setpoints)
        awaited = polls.awaited(fetched, before, setpoints, has_limits=bool(summary.loads))
        checkpoint = encode(run)
        decision = decisions.Decision(
            site_id=row.id,
            serial=row.serial + 1,
            slot=self.slot,
            revision=row.revision + 1 if self.slot == row.slot else 0,
            at_s=self.now_s,
            cause=cause,
            policy=site.policy,
            degraded=run.degraded,
            safety_acted=bool(outcome.safety_acted),
        )
        # Readings and polls can come every few seconds, and mostly change nothing.
        is_same = cause in ("reading", "poll") and setpoints == views.setpoints(site, before)
        decisions.add(conn, decision, () if is_same else setpoints)
        sessions.close(conn, row.id, outcome.closed, _registers(before, outcome.closed))
        ledger.record(conn, row.id, LIVE, (row.slot, self.slot), outcome.usage, outcome.closed)
        if row.shadow_ids or site.shadows:
            theirs = encode(replace(inputs, events=outcome.shadow_events, polls={}))
            entry = shadows.Entry(decision.serial, theirs, self._changes.get("settings"))
            shadows.append(conn, row.id, entry)
        sites.save(
            conn,
            row.id,
            checkpoint=checkpoint,
            polls=encode(replace(known, awaited=awaited)),
            summary=encode(summary),
            serial=decision.serial,
            slot=decision.slot,
            revision=decision.revision,
            due_s=self._next_due_s(run),
            error=None,
            **self._changes,
        )
        self.publication = render(
            row.id, decision.serial, site, run, setpoints, awaited, checkpoint
        )
        log.debug("decided", site=row.id, cause=cause, cars=summary.cars, kw=summary.power_kw)
        if run.degraded != self._last.degraded:
            log.info("status changed", site=row.id, degraded=run.degraded)

    def _inputs(self, events: tuple[Event, ...], fetched: dict[str, Poll]) -> Inputs:
        end = self.slot + HORIZON_SLOTS
        history = prices.load(self.conn, self.row.id, self.slot - HISTORY_SLOTS, end)
        return Inputs(
            now_s=self.now_s,
            prices=forecast_prices(self.site, history, self.slot),
            events=events,
            bookings=bookings.between(self.conn, self.row.id, self.now_s, end * SLOT_S),
            polls=fetched,
            grace_s=self._service.clock.grace_s,
        )

    def _next_due_s(self, run: Run) -> float:
        tick_s = (slot_of(self._clock_s) + 1) * SLOT_S
        return tick_s if run.wake_s is None else min(tick_s, max(run.wake_s, self._clock_s + 1))


def _registers(run: Run, closed: list[Session]) -> dict[str, sessions.Register]:
    cars, names = run.cars, {session.session_id for session in closed}
    return {
        name: sessions.Register(
            cars.register_s[car],
            cars.register_kwh[car],
            cars.register_kwh[car] + cars.register_offset_kwh[car],
        )
        for car, name in enumerate(cars.session_id if names else ())
        if name in names
    }


@contextmanager
def take_turn(service: Service, site_id: str) -> Iterator[Turn]:
    """Wait for the site's lock. An exception in the block undoes everything."""
    with service.db.begin() as conn:
        row = sites.read(conn, site_id, lock=True)
        if row is None:
            raise no_site(site_id)
        turn = Turn(service, conn, row)
        yield turn
    if turn.publication:
        publish(service, turn.publication)
