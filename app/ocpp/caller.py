"""Our calls to one station, one at a time and the most urgent first."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress

from app.model.ocpp.commands import ANSWER_WITHIN_S, SECRET_KEY, Command, without_login
from app.model.ocpp.stations import Answered, Facts, Quirks, Report, Status
from app.model.slots import iso
from app.ocpp import deferred_calls
from app.ocpp.batcher import Batcher
from app.ocpp.desired_profiles import StationView
from app.ocpp.inbound import Inbound
from app.ocpp.relay import Relay
from app.ocpp.rpc import LostError, Rpc
from app.ocpp.steering import ANSWER_S, MAX_UNANSWERED, SETUP_ANSWER_S, Steering
from app.ocpp.wire.dialect import HEARTBEAT_S, Dialect, Request, connector, status_of, units_of
from app.ocpp.wire.frames import text
from app.service.actions.drivers import drivers
from app.store.postgres.queries.ocpp.stations import StationRow

QUIET_S = 1.5 * HEARTBEAT_S
"""A station that has sent nothing for this long is probed."""
MAX_VALUES, MAX_VALUE_CHARACTERS = 1000, 1000
"""Bounds on the configuration that is stored from one answer."""


class Caller:
    """Chooses our next call to a station: setup, profiles, commands, then all that can wait."""

    def __init__(
        self,
        batcher: Batcher,
        row: StationRow,
        dialect: Dialect,
        parts: tuple[Rpc, Steering, Inbound, Relay | None],
        get_view: Callable[[], Awaitable[StationView]],
    ) -> None:
        self._batcher, self._row, self._dialect, self._get_view = batcher, row, dialect, get_view
        self._rpc, self._steering, self._inbound, self._relay = parts
        self.starts, self.lending = deferred_calls.RemoteStarts(), deferred_calls.Lending()
        self.cards_version = row.cards_version
        self.commands = deque[tuple[int, Command, float]]()
        """Operators' commands, each with its number and its deadline in monotonic time."""
        self._jobs = deque[tuple[deferred_calls.Job, Request]]()
        self._needs_setup, self._has_booted = True, False
        self._is_cleared = bool(row.facts.get("is_cleared"))
        self._cards_tried = row.facts.get("cards_sent")
        self._probes, self._quiet_since_s = 0, time.monotonic()

    def frame_received(self) -> None:
        self._probes, self._quiet_since_s = 0, time.monotonic()

    def booted(self) -> None:
        self._needs_setup = self._has_booted = True
        self.starts = deferred_calls.RemoteStarts()

    async def next_call(self) -> float:
        """Make the most urgent call, if any is due. Return the seconds until the next may be."""
        self._rpc.check_open()
        began_s = time.monotonic()
        if self._needs_setup:
            self._needs_setup = False
            await self._begin_setup(await self._get_view())
        elif await self._steering.step(self._get_view):
            pass
        elif self.commands:
            await self._command(*self.commands.popleft())
        elif self._relay and self._relay.calls:
            await self._rpc.forward(*self._relay.calls.popleft(), ANSWER_S)
        elif not await self._make_deferred_call(await self._get_view()):
            times_s = *self._steering.due_times_s(), *self.starts.due_times_s()
            next_s = min([self._quiet_since_s + QUIET_S, *(t for t in times_s if t > began_s)])
            return min(next_s - time.monotonic(), self._inbound.adopt() or math.inf)
        return 0

    async def _make_deferred_call(self, view: StationView) -> bool:
        """Make or queue one call that is not urgent. Return False if there is none."""
        inbound = self._inbound
        statuses = inbound.statuses if view.quirks.start_on_plug_in else {}
        if waiting := self.starts.take_due(statuses, view.present):
            start = Command(name="start", connector=waiting)
            await self._rpc.call(self._dialect.command(start, waiting, ""), SETUP_ANSWER_S)
        elif self._jobs:
            await self._advance_job(*self._jobs.popleft())
        elif unqueried := self._next_to_query_for_lending(view):
            self._add_job(self.lending.ask(unqueried, self._report))
        elif notice := self.lending.take_notice(view.present, self._steering.applied.offer):
            self._add_job(deferred_calls.calls([notice]))
        elif inbound.to_verify:
            self._add_job(deferred_calls.check_transaction(inbound.to_verify.pop(), self._report))
        elif self._cards_tried != self.cards_version and self._may_configure(view.quirks):
            await self._add_cards()
        elif self._should_probe(view):
            await self._probe()
        else:
            return await self._steering.read_back(view)
        return True

    def _next_to_query_for_lending(self, view: StationView) -> int | None:
        may_ask = self._dialect.has_discharge and self._may_configure(view.quirks)
        return self.lending.next_to_ask(view.connectors) if may_ask else None

    def _add_job(self, job: deferred_calls.Job) -> None:
        self._jobs.append((job, next(job)))

    async def _advance_job(self, job: deferred_calls.Job, request: Request) -> None:
        reply = await self._rpc.call(request, SETUP_ANSWER_S)
        with suppress(StopIteration):
            self._jobs.appendleft((job, job.send(reply)))

    def _report(self, report: Report) -> None:
        self._batcher.enqueue(self._row.id, [report], is_urgent=not isinstance(report, Facts))

    def _may_configure(self, quirks: Quirks) -> bool:
        return not (self._relay or quirks.skip_setup)

    async def _begin_setup(self, view: StationView) -> None:
        """Read what the profiles depend on, and queue the remaining setup. It is safe to repeat."""
        dialect, inbound = self._dialect, self._inbound
        if self._jobs:  # the card list may be among them
            self._cards_tried = self._row.facts.get("cards_sent")
            self._jobs.clear()
        self.lending.forget_abilities()
        may_configure = self._may_configure(view.quirks)
        measurands = await self._read_configuration() if may_configure else None
        if not self._is_cleared and await self._steering.clear(view):
            self._is_cleared = True
            self._batcher.enqueue(self._row.id, [Facts({"is_cleared": True})], is_urgent=True)
        if not self._has_booted:  # after a boot it sends its status unasked
            self._add_job(
                deferred_calls.calls(map(dialect.trigger_status, (None, *inbound.connectors)))
            )
            if not (self._relay or "vendor" in self._row.facts):
                boot = "TriggerMessage", {"requestedMessage": "BootNotification"}
                self._add_job(deferred_calls.calls([boot]))
        if may_configure:
            self._add_job(deferred_calls.setup(dialect, measurands, self._report))
        if dialect.has_transaction_status:  # messages may have been lost with the last socket
            inbound.to_verify = [row.ocpp_id for row in view.present.values() if row.ocpp_id]

    async def _read_configuration(self) -> str | None:
        """Read the station's connectors and units, and return its measurands."""
        dialect, keys = self._dialect, self._dialect.keys
        wanted = [key for key in (keys.connectors, keys.units, keys.measurands) if key]
        reply = await self._rpc.call(dialect.get_values(wanted), SETUP_ANSWER_S)
        payload = dialect.values(reply.payload if reply else {})
        values = {key.lower(): value for key, value in payload.items()}
        self._steering.allowed_units = units_of(values.get(keys.units.lower()))
        count = connector(values.get(str(keys.connectors).lower())) or 0
        if numbers := set(range(1, count + 1)).difference(self._inbound.connectors):
            self._batcher.enqueue(self._row.id, [Status(n, 0) for n in numbers], is_urgent=True)
        return values.get(keys.measurands.lower())

    async def _add_cards(self) -> None:
        """Queue the site's RFID cards. If the site never had a list, the station is left alone."""
        batcher, version = self._batcher, self.cards_version
        cards, only_listed = await asyncio.to_thread(
            drivers.card_list, batcher.service, batcher.site_id
        )
        self._cards_tried = version
        if cards or only_listed or version:
            self._add_job(
                deferred_calls.send_cards(self._dialect, cards, version, only_listed, self._report)
            )

    async def _command(self, number: int, command: Command, until_s: float) -> None:
        if time.monotonic() > until_s:
            self._report(Answered(number, None))
            return
        request = self._dialect.command(command, number, iso(int(self._batcher.last_known_s())))
        reply = await self._rpc.call(request, ANSWER_WITHIN_S)
        payload = reply.payload if reply else {}
        values = {
            text(key) or "": "…"
            if SECRET_KEY.search(key)
            else without_login(value[:MAX_VALUE_CHARACTERS])
            for key, value in list(self._dialect.values(payload).items())[:MAX_VALUES]
        }
        if file_name := text(payload.get("fileName") or payload.get("filename")):
            values["file"] = file_name
        self._report(Answered(number, status_of(reply), values))

    def _should_probe(self, view: StationView) -> bool:
        is_quiet = time.monotonic() - self._quiet_since_s >= QUIET_S
        is_fast_forward = self._batcher.service.clock.is_fast_forward() and not self._probes
        return is_quiet or (is_fast_forward and self._steering.applied.is_silent_in_slot(view))

    async def _probe(self) -> None:
        """Check that the station is still there. Any answer counts, even an error."""
        if self._probes >= MAX_UNANSWERED - 1:
            raise LostError
        self._probes, self._quiet_since_s = self._probes + 1, time.monotonic()
        await self._rpc.call(("TriggerMessage", {"requestedMessage": "Heartbeat"}), SETUP_ANSWER_S)
