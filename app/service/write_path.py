"""The one write path: lock the site, decide, commit, publish."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

from msgspec.structs import replace
from sqlalchemy import Connection

from app.control import readout
from app.control.requests import visit_of
from app.control.state.checkpoint import Checkpoint, valid_until_s
from app.control.step import Outcome, step
from app.forecast.prices import forecast_prices
from app.model.charging.polls import PollBook, PollRecord
from app.model.codec import decode, encode
from app.model.events import ConnectorRating, Event, Inputs, Poll
from app.model.grid.grid_limits import Grid
from app.model.pricing.prices import HISTORY_SLOTS, HORIZON_SLOTS
from app.model.results import Session, Setpoint
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of
from app.service import grid, poll_records
from app.service.clock import redated_s
from app.service.context import Service
from app.service.errors import no_site
from app.service.live import regulator
from app.service.live.publish import ensure_published, publish
from app.service.live.render import as_wired, render
from app.service.live.summary import Summary, summarise
from app.service.logs import log
from app.store.postgres import eviction
from app.store.postgres.queries.charging import bookings, decisions, draws, loans, sessions
from app.store.postgres.queries.drivers import drivers
from app.store.postgres.queries.grid import grid_limits
from app.store.postgres.queries.history import ledger, shadows
from app.store.postgres.queries.ocpp import stations
from app.store.postgres.queries.pricing import prices
from app.store.postgres.queries.site import sites
from app.store.postgres.tables import LIVE
from app.store.redis.live import Publication

MIN_WAKE_S = 1
"""The soonest that a decision may schedule the next one."""

Cause = Literal[
    "tick",
    "arrival",
    "departure",
    "edit",
    "price",
    "settings",
    "reading",
    "poll",
    "history",
    "forecast",
    "station",
]


class LockedSite:
    """A site that one transaction has locked. It makes at most one decision."""

    def __init__(self, service: Service, conn: Connection, row: sites.SiteRow) -> None:
        self.conn = conn
        self.row = row
        self.site = row.site
        self.publication: Publication | None = None
        self._service = service
        self._last = decode(row.summary, Summary)
        self._changes: dict[str, Any] = {}
        # Read under the lock. Time goes only forward, unless the clock has jumped.
        last = self._last
        clock_s, self._uptime = service.clock.now_s(conn), service.clock.uptime()
        self._redated_s = redated_s(last.at_s, last.uptime, clock_s, self._uptime)
        self.now_s = max(clock_s, last.at_s) if self._redated_s is None else clock_s
        self.slot = slot_of(self.now_s)

    @cached_property
    def _stored(self) -> Checkpoint:
        return decode(self.row.checkpoint, Checkpoint)

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """The last decision's checkpoint, shifted if the clock has jumped."""
        return self._stored if self._redated_s is None else self._stored.rewound(self._redated_s)

    @property
    def latest(self) -> Checkpoint:
        """The checkpoint with what the regulator has seen and done since."""
        return regulator.with_latest(self._service, self.row.id, self.checkpoint)

    @cached_property
    def _polls(self) -> PollBook:
        book = poll_records.gather(self._service, self.conn, self.row, self._stored)
        if self._redated_s is None:
            return book
        return poll_records.redate(book, self._stored, self.checkpoint, self.row.serial + 1)

    def configure(self, site: Site) -> None:
        """Put new settings in force with the decision that follows."""
        row, settings = self.row, sites.dump_settings(site)
        ids = {policy: i for policy, i in row.shadow_ids.items() if policy in site.shadows}
        for policy in site.shadows:
            if policy not in ids:
                copy = shadows.ShadowRow(row.id, policy, settings, row.checkpoint, row.serial)
                since_s = self.now_s if sessions.any_at(self.conn, row.id) else None
                ids[policy] = shadows.add(self.conn, copy, since_s)
        if site.only_listed_drivers != self.site.only_listed_drivers:
            stations.cards_changed(self.conn, row.id)
        self.site = site
        self._changes = {"settings": settings, "shadow_ids": ids}

    def set_grid(self, limits: Grid) -> None:
        """Put the grid operator's limits in force with the decision that follows."""
        if limits != self.site.grid:
            self.site = self.site.under(limits)
            self._changes["settings"] = sites.dump_settings(self.site)

    @property
    def connectors(self) -> dict[str, ConnectorRating]:
        return self._polls.connectors

    def set_connectors(self, connectors: dict[str, ConnectorRating]) -> None:
        """Set the stations' connectors for the decision that follows.

        A new connector counts at its full rating until it accepts a charging profile.
        """
        records = {
            name: record
            for name, record in self._polls.records.items()
            if name in connectors or name not in self.connectors
        }
        for name in connectors.keys() - self.connectors.keys():
            rated_kw = as_wired(self.site, name, connectors[name]).max_kw
            records[name] = PollRecord(self.row.serial + 1, 0, rated_kw, valid_until_s(self.now_s))
        self._polls = replace(self._polls, records=records, connectors=connectors)

    def decide_for_polls(self) -> None:
        """Decide if the last decision waits for a poll that has come since."""
        if self._redated_s is not None or poll_records.frees_power(self._polls, self.checkpoint):
            self.decide("poll")
        else:
            sites.save(self.conn, self.row.id, polls=encode(self._polls))

    def decide(self, cause: Cause, *events: Event) -> None:
        """Make a decision, and store all its results. `lock_site` commits and publishes them."""
        self.set_grid(grid.as_of(self.conn, self.row.id, self.site.grid, self.now_s))
        before = self.latest
        book, fetched = poll_records.for_decision(
            self._service, self.row.id, self._polls, before, events, self.now_s
        )
        inputs = self._inputs(events, fetched)
        if self._redated_s is not None:
            self._apply_clock_jump(self._redated_s)
        with eviction.computing(self.conn):
            outcome = step(self.site, self.site.policy, before, inputs)
        self.checkpoint = outcome.checkpoint

        setpoints = readout.setpoints(self.site, self.checkpoint)
        summary = summarise(self._last, self.site, inputs, outcome, setpoints, self._uptime)
        awaited = poll_records.awaited(
            fetched, before, self.checkpoint, has_limits=bool(summary.loads)
        )
        decision = self._record(cause, before, outcome, setpoints)
        self._log_grid_limits(outcome)
        self._append_to_journal(decision, inputs, outcome)
        book = replace(book, awaited=awaited)
        self._save(decision, summary, book)
        self.publication = render(
            self.row.id, decision.serial, self.site, self.checkpoint, setpoints, book
        )

    def _record(
        self, cause: Cause, before: Checkpoint, outcome: Outcome, setpoints: list[Setpoint]
    ) -> decisions.Decision:
        """Store the history: the decision, its setpoints, the closed sessions and the energy."""
        conn, row = self.conn, self.row
        decision = decisions.Decision(
            site_id=row.id,
            serial=row.serial + 1,
            slot=self.slot,
            revision=self._revision(),
            at_s=self.now_s,
            cause=cause,
            policy=self.site.policy,
            degraded=outcome.checkpoint.degraded,
            safety_acted=outcome.safety_acted,
        )
        if cause in ("reading", "poll", "station"):  # these can come every few seconds
            unchanged = set(readout.setpoints(self.site, before))
            setpoints = [point for point in setpoints if point not in unchanged]
        decisions.add(conn, decision, setpoints)
        sessions.close(conn, row.id, outcome.closed, _registers(before, outcome.closed))
        ledger.record(conn, row.id, LIVE, (row.slot, self.slot), outcome.usage, outcome.closed)
        draws.add(conn, row.id, outcome.draws)
        loans.add(conn, row.id, self.site, outcome.loans)
        if outcome.closed:
            self.learn_from(outcome.closed)
        return decision

    def _log_grid_limits(self, outcome: Outcome) -> None:
        if not any(site.curtailments or site.grid.limits for site in (self.site, self.row.site)):
            return
        grid.count_draw(self.conn, self.row.id, self._last, outcome.usage, self.now_s)
        # At ticks too, for the curtailments that were stored before there was a log.
        if "settings" in self._changes or self.slot != self.row.slot:
            grid_limits.follow(self.conn, self.row.id, self.site.grid_limits, self.now_s)

    def learn_from(self, closed: list[Session]) -> None:
        """Store closed sessions as visits, from which later departures and needs are estimated."""
        driver_of = sessions.drivers_of(self.conn, self.row.id, [s.session_id for s in closed])
        visits = [visit_of(session, driver_of.get(session.session_id)) for session in closed]
        drivers.add_visits(self.conn, self.row.id, list(filter(None, visits)), self.now_s)

    def _append_to_journal(
        self, decision: decisions.Decision, inputs: Inputs, outcome: Outcome
    ) -> None:
        """Store the decision's inputs, which the shadows replay later."""
        if not (self.row.shadow_ids or self.site.shadows):
            return
        shadow_inputs = b""
        if decision.cause != "poll" or outcome.shadow_events or self._replaces_tick():
            shadow_inputs = encode(
                replace(inputs, events=outcome.shadow_events, polls={}, connectors={}, statuses={})
            )
        settings = self._changes.get("settings")
        entry = shadows.Entry(decision.serial, shadow_inputs, settings, self._redated_s)
        shadows.append(self.conn, self.row.id, entry)

    def _save(self, decision: decisions.Decision, summary: Summary, book: PollBook) -> None:
        site_id = self.row.id
        sites.save(
            self.conn,
            site_id,
            checkpoint=encode(self.checkpoint),
            polls=encode(book),
            summary=encode(summary),
            serial=decision.serial,
            slot=decision.slot,
            revision=decision.revision,
            due_s=self._next_due_s(),
            error=None,
            **self._changes,
        )
        log.debug("decided", site=site_id, cause=decision.cause, kw=summary.power_kw)
        if summary.degraded != self._last.degraded:
            log.info("status changed", site=site_id, degraded=summary.degraded)

    def _replaces_tick(self) -> bool:
        """Return whether this decision takes the place of one that the ticker would have made."""
        row = self.row
        return row.is_due(self.now_s) or row.error is not None or self._redated_s is not None

    def _apply_clock_jump(self, redated_s: float) -> None:
        log.warning("the clock jumped", site=self.row.id, by_s=round(redated_s - self._last.at_s))
        ledger.bring_terms_back(self.conn, self.row.id, self.slot)
        self._changes["created_s"] = min(self.row.created_s, redated_s)

    def _revision(self) -> int:
        """Return this decision's number within its slot.

        A slot may recur if the clock went back.
        """
        if self.slot == self.row.slot:
            return self.row.revision + 1
        if self.slot > self._last.top_slot:
            return 0
        return decisions.next_revision(self.conn, self.row.id, self.slot)

    def _inputs(self, events: tuple[Event, ...], fetched: dict[str, Poll]) -> Inputs:
        end = self.slot + HORIZON_SLOTS
        history = prices.load(self.conn, self.row.id, self.slot - HISTORY_SLOTS, end)
        return Inputs(
            now_s=self.now_s,
            prices=forecast_prices(self.site, history, self.slot),
            events=events,
            bookings=bookings.awaited(
                self.conn, self.row.id, self.site.zone, self.now_s, end * SLOT_S
            ),
            polls=fetched,
            grace_s=self._service.clock.grace_s,
            connectors=self._polls.connectors,
            statuses=stations.statuses(self.conn, self.row.id) if self._polls.connectors else {},
        )

    def _next_due_s(self) -> float:
        tick_s, wake_s = (self.slot + 1) * SLOT_S, self.checkpoint.wake_s
        return tick_s if wake_s is None else min(tick_s, max(wake_s, self.now_s + MIN_WAKE_S))


def _registers(checkpoint: Checkpoint, closed: list[Session]) -> dict[str, sessions.Register]:
    """Return the last energy register reading of each closed session."""
    names, metered = {session.session_id for session in closed}, checkpoint.cars.metered
    return {
        name: sessions.Register(
            at_s=metered.register_s[car],
            shown_kwh=metered.register_kwh[car],
            total_kwh=metered.register_kwh[car] + metered.register_offset_kwh[car],
        )
        for car, name in enumerate(checkpoint.cars.session_id if names else ())
        if name in names
    }


@contextmanager
def lock_site(service: Service, site_id: str) -> Iterator[LockedSite]:
    """Lock the site for the block, then commit and publish. An exception undoes everything."""
    with service.site_queues.at_front("write", site_id), service.db.begin() as conn:
        row = sites.read(conn, site_id, lock=True)
        if row is None:
            raise no_site(site_id)
        locked = LockedSite(service, conn, row)
        yield locked
    if locked.publication:
        publish(service, locked.publication)
    else:
        ensure_published(service, row)
