"""Polls each site's OpenADR server once a minute, follows its events, and sends its reports.

The job remembers the events, and limits and prices are worked out from that memory. So they go on
while the server is away, also those that repeat.
"""

import secrets
from itertools import islice
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from app.control import readout
from app.control.limits.building import building_kw
from app.control.state.checkpoint import Checkpoint
from app.feeds.openadr import reports, signals
from app.feeds.openadr.client import Client, Token
from app.feeds.openadr.listing import Kept, KnownEvents, noting
from app.feeds.openadr.models import Program
from app.feeds.openadr.signals import Timed
from app.feeds.web import FetchError
from app.model.arrays import Floats
from app.model.codec import decode
from app.model.errors import InputError
from app.model.grid.grid_limits import MAX_PER_SOURCE, GridLimit
from app.model.grid.openadr import OPENADR, Vtn
from app.model.pricing.prices import PriceInterval, on_grid, to_intervals
from app.model.slots import DAY_SLOTS, SLOT_H, slot_of
from app.service.actions.grid import openadr
from app.service.actions.pricing import prices
from app.service.actions.pricing.feeds import check_currency
from app.service.actions.site.sites import settings
from app.service.context import Service
from app.service.errors import no_site
from app.service.running.jobs import Kind, Lease
from app.store.postgres.database import snapshot
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.site import sites
from app.store.postgres.tables import LIVE

EVERY_S, PROGRAM_EVERY_S = 60, 3600
MAX_REPORTS_PER_POLL, MAX_SHOWN = 10, 5
MAX_SHOWN_CHARS = 600


class Memory(Struct):
    """The job's state."""

    seed: str = msgspec.field(default_factory=secrets.token_hex)
    token: Token | None = None
    program: str | None = None
    program_s: float = 0
    events: dict[str, Kept] = {}
    is_listed: bool = False
    """Whether this server has ever given a whole listing."""
    prices: list[PriceInterval] = []
    """The prices that the site has been given."""
    last_report_s: float | None = None


class ServerPoll:
    """One poll of a site's OpenADR server."""

    def __init__(self, service: Service, lease: Lease) -> None:
        self._service, self._job, self.now_s = service, lease.job, service.now_s()
        self._vtn = Vtn.model_validate_json(lease.job.settings)
        self._memory = msgspec.convert(lease.state, Memory, str_keys=True)
        self._client = Client(self._vtn, lease.job.secret, self._memory.token, self.now_s)
        self._known = KnownEvents(self._memory.events, self._vtn, self.now_s)
        self._slots = signals.window(self.now_s)
        self._events: list[Timed] = []
        self._refusals: list[str] = []
        self._warnings: list[str] = []

    def state(self) -> dict[str, Any]:
        """Return the job's new state: its memory, and what the API shows of it."""
        memory, coming = self._memory, [e for e in self._events if e.timing.end_s > self.now_s]
        memory.token = self._client.token
        unfollowed = sorted({name for each in coming for name in signals.unfollowed(each)})
        warnings = [*self._warnings, *(f"{name} is not followed" for name in unfollowed)]
        return dict(msgspec.to_builtins(memory, str_keys=True)) | {
            "program_name": memory.program and _printable(self._program.program_name),
            "event_count": len(coming),
            "refusals": [_printable(each) for each in self._refusals[:MAX_SHOWN]],
            "warnings": [_printable(each) for each in warnings[:MAX_SHOWN]],
        }

    @property
    def _program(self) -> Program:
        return Program.model_validate_json(self._memory.program or "")

    def list_events(self) -> None:
        memory = self._memory
        if memory.program is None or abs(self.now_s - memory.program_s) >= PROGRAM_EVERY_S:
            memory.program = self._client.program().model_dump_json(by_alias=True)
            memory.program_s = self.now_s
        self._known.update(self._client, self._program, self._refusals)
        memory.is_listed = True

    def follow(self, *, is_whole: bool) -> None:
        """Give the site the limits and prices of the remembered events."""
        self._events = self._known.timed()
        if not self._memory.is_listed:
            return  # the limits of the server before this one still hold
        if openadr.replace_limits(self._service, self._job, self._limits()):
            self._post_prices(is_whole=is_whole)

    def _limits(self) -> list[GridLimit]:
        """Return the events' limits. If there are too many, the last wait for a later poll."""
        found: list[GridLimit] = []
        for timed in self._events:
            with noting(self._refusals, timed.event.id):
                found += signals.limits(timed, self._vtn, self._memory.seed, self._slots)
                levels = signals.values(timed, signals.SIMPLE, self._slots)
                if not self._vtn.level_kw and any(v.value and v.end_s > self.now_s for v in levels):
                    raise InputError("SIMPLE", "is not followed until the levels are given in kW")
        found.sort(key=lambda limit: -(limit.limit_kw or 0))
        coming = {limit.id: limit for limit in found if not limit.is_over(self.now_s)}.values()
        by_start = sorted(coming, key=lambda each: (max(each.start_s, self.now_s), each.limit_kw))
        return by_start[:MAX_PER_SOURCE]

    def _prices_per_mwh(self) -> Floats:
        found = np.full(len(self._slots), np.nan)
        site = settings(self._service, self._job.site_id)
        for timed in signals.weakest_first(self._events) if self._vtn.takes_prices else ():
            with noting(self._refusals, timed.event.id):
                own = signals.prices_per_mwh(timed, self._slots)
                if not np.isnan(own).all():
                    currency = timed.event.descriptor(signals.PRICE).currency
                    check_currency(site, currency and currency.upper())
                    found = np.where(np.isnan(own), found, own)
        return found

    def _post_prices(self, *, is_whole: bool) -> None:
        """Post what has changed, and delete coming prices whose event is gone. The past stays."""
        service, site_id, slots = self._service, self._job.site_id, self._slots
        refused = len(self._refusals)
        old, new = on_grid(self._memory.prices, slots.start, len(slots)), self._prices_per_mwh()
        stays = np.array(slots) < slot_of(self.now_s)
        if not is_whole or len(self._refusals) > refused:
            stays |= np.isnan(new)
        new = np.where(stays & ~np.isnan(old), old, new)
        if changed := to_intervals(slots.start, np.where(new != old, new, np.nan)):
            prices.post(service, site_id, "actual", changed)
        for gone in to_intervals(slots.start, np.where(np.isnan(new), 0 * old, np.nan)):
            prices.delete(service, site_id, "actual", prices.slots_of(gone.start_s, gone.end_s))
        self._memory.prices = to_intervals(slots.start, new)

    def send_reports(self) -> None:
        """Send the reports that are due. One that fails is shown, and retried at the next poll."""
        with_reports = [timed for timed in self._events if timed.event.report_descriptors]
        if not with_reports:
            return
        load = _load(self._service, self._job.site_id, self._slots)
        for timed in with_reports:
            for index in range(len(timed.event.report_descriptors or ())):
                with noting(self._warnings, timed.event.id):
                    self._report(timed, index, load)

    def _report(self, timed: Timed, index: int, load: reports.Load) -> None:
        descriptor = (timed.event.report_descriptors or [])[index]
        reported_s = self._memory.events[timed.event.id].reported_s
        reports.check(descriptor)
        due = reports.due(timed, descriptor, load, self.now_s, reported_s.get(index, 0))
        for report in islice(due, MAX_REPORTS_PER_POLL):
            try:
                self._client.report(reports.body(timed, descriptor, report, self._vtn, load))
            except FetchError as error:
                raise InputError(f"the report {descriptor.payload_type}", str(error)) from None
            reported_s[index], self._memory.last_report_s = report.due_s, self.now_s


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))[:MAX_SHOWN_CHARS]


def _load(service: Service, site_id: str, slots: range) -> reports.Load:
    """Return the site's import: as recorded until its last decision, and then as planned."""
    with snapshot(service.db) as conn:
        if (row := sites.read(conn, site_id)) is None:
            raise no_site(site_id)
        used = ledger.usage_in(conn, site_id, slots)[LIVE]
    power_kw = (used.cars_kwh - used.lent_kwh + used.building_kwh + used.battery_kwh) / SLOT_H
    power_kw[: max(slot_of(row.created_s) - slots.start, 0)] = np.nan
    checkpoint, ahead_kw = (
        decode(row.checkpoint, Checkpoint),
        power_kw[max(row.slot - slots.start, 0) :],
    )
    ahead_kw[:] = np.nan
    ahead_kw = ahead_kw[:DAY_SLOTS]
    ahead_kw[:] = building_kw(row.site, checkpoint, len(ahead_kw))
    for planned_kw in (readout.planned_kw(checkpoint), checkpoint.battery_planned_kw):
        ahead_kw[: len(planned_kw)] += planned_kw[: len(ahead_kw)]
    return reports.Load(slots, row.slot, np.maximum(power_kw, 0))


def poll(service: Service, lease: Lease) -> float:
    """List the server's events, follow them even if that fails, and send reports."""
    run, is_whole = ServerPoll(service, lease), False
    try:
        try:
            run.list_events()
            is_whole = True
        finally:
            run.follow(is_whole=is_whole)
        run.send_reports()
    finally:
        lease.note(**run.state())
    lease.succeeded(run.now_s, **lease.state)
    return EVERY_S


KINDS = {OPENADR: Kind(poll, OPENADR, retries_s=(EVERY_S,))}
