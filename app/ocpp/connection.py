"""One station's connection: a loop that answers its calls, and one that runs its `Caller`."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress

from msgspec import structs

from app.model.ocpp.stations import (
    Connected,
    Disconnected,
    Facts,
    Needs,
    Report,
    Shown,
    Status,
    Stopped,
    Transaction,
)
from app.model.slots import iso, slot_of
from app.ocpp.batcher import Batcher, NotStoredError
from app.ocpp.caller import Caller
from app.ocpp.desired_profiles import View
from app.ocpp.inbound import Listening, needs_storing
from app.ocpp.presets import with_preset
from app.ocpp.relay import Relay
from app.ocpp.rpc import Line, LostError
from app.ocpp.steering import Steering
from app.ocpp.wire import frames, v16, v21, v201
from app.ocpp.wire.dialect import Verdict
from app.ocpp.wire.frames import Call, Reply
from app.service.actions.ocpp.station_reports import StationState
from app.service.running.loops import RETRY_S
from app.store.postgres.database import UNAVAILABLE
from app.store.postgres.queries.ocpp.stations import StationRow

DIALECTS = {"ocpp1.6": v16.DIALECT, "ocpp2.0.1": v201.DIALECT, "ocpp2.1": v21.DIALECT}
FRAMES_PER_S, FRAME_BURST = 20, 1000
"""Past these, a station's frames are read no faster."""
BOOT_S = 0.3
"""A station that has just connected gets this long to boot, before we call it."""
AFTER_BOOT_S = 1
"""A call of ours that is open when a station boots was probably ignored."""
_slow_down = asyncio.sleep


async def _until_lost(job: Callable[[], Awaitable[None]]) -> None:
    """A job may learn of the loss after another has ended the connection. That is no error."""
    with suppress(NotStoredError, LostError):
        await job()


class Link:
    def __init__(
        self,
        batcher: Batcher,
        row: StationRow,
        protocol: str,
        send: Callable[[str], Awaitable[None]],
        relay: Relay | None,
    ) -> None:
        self._batcher, self._row, self._protocol, self._relay = batcher, row, protocol, relay
        self._dialect, self._line = DIALECTS[protocol], Line(send)
        self._steering = Steering(batcher, row.id, self._line, self._dialect)
        self._listening = Listening(batcher, row.id, self._steering, row.facts)
        parts = self._line, self._steering, self._listening, relay
        self.caller = Caller(batcher, row, self._dialect, parts, self._view)
        self._settings = row.station
        self._quirks = with_preset(self._settings, row.facts.get("vendor"), row.facts.get("model"))
        self._wake, self._is_idle, self._has_booted = (asyncio.Event() for _ in range(3))
        self._heard_s, self._heard_at = 0.0, time.monotonic()
        self._unconfirmed: dict[str, Transaction] = {}
        self.is_stored = False
        """Whether the station's row names this connection."""

    def hears(self, standing: StationState | None) -> None:
        if standing:
            self.caller.starts.started(standing.present.keys() - self._listening.present.keys())
            self._listening.stands(standing)
        self._wake.set()

    async def run(self, incoming: AsyncIterator[str], connection: str) -> None:
        """Until the socket closes, or the station or its back end is lost."""
        facts = Facts({"protocol": self._protocol, "profile_trouble": None})
        self._heard_s = self._listening.clock.now_s = await self._batcher.now_s()
        tasks: list[asyncio.Task[None]] = []
        try:
            if await self._batcher.report(self._row.id, [Connected(connection), facts]):
                self.is_stored = True
                self._is_idle.set()
                jobs = [lambda: self._listen(incoming), self._speak]
                jobs += [self._relay_back] if self._relay else []
                tasks = [asyncio.create_task(_until_lost(job)) for job in jobs]
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
        except (NotStoredError, LostError):
            pass
        finally:
            self._line.close()
            for task in tasks:
                task.cancel()
            self._batcher.gather(self._row.id, [Disconnected(connection)], is_urgent=True)

    async def _listen(self, incoming: AsyncIterator[str]) -> None:
        allowance = float(FRAME_BURST)
        async for frame in incoming:
            passed_s, self._heard_at = time.monotonic() - self._heard_at, time.monotonic()
            allowance = min(allowance + passed_s * FRAMES_PER_S, FRAME_BURST) - 1
            await self._hear(frame)
            if allowance < 0:
                await _slow_down(-allowance / FRAMES_PER_S)

    async def _hear(self, frame: str) -> None:
        last_s = self._heard_s
        self.caller.heard()
        message = frames.parse(frame)
        now_s = (
            await self._batcher.now_s()
            if isinstance(message, Call)
            else self._batcher.last_known_s()
        )
        self._heard_s = self._listening.clock.now_s = now_s
        if slot_of(now_s) != slot_of(last_s):
            self._wake.set()
        if isinstance(message, Call):
            await self._called(message, frame)
            return
        self._line.answered(message)
        if self._relay and not self._line.is_ours(message.id):
            await self._relay.send(frame)

    async def _called(self, call: Call, frame: str) -> None:
        """Answer a call. A cut may overtake any but one that starts or ends a transaction."""
        reports = self._dialect.reports(call.action, call.payload, self._listening)
        for report in reports:
            if isinstance(report, Transaction) and report.ocpp_id and report.tag:
                self.caller.lending.started(report.ocpp_id, report.tag)
        if any(isinstance(report, Transaction | Stopped) for report in reports):
            self._is_idle.clear()  # a profile could name the transaction before our answer does
        try:
            if self._relay:
                await self._pass_up(self._relay, call, frame, reports)
            else:
                await self._line.send(await self._answer(call, reports))
        finally:
            self._is_idle.set()
        for report in reports:
            self._follow(call, report)

    async def _answer(self, call: Call, reports: list[Report]) -> str:
        if not call.action:
            return frames.error(call.id, self._dialect.malformed, "The frame cannot be read.")
        try:
            standing = await self._listening.take(reports)
        except NotStoredError:
            # Offline, it decides on cards by its list, and keeps its transactions for us.
            if needs_storing(reports) or not self._can_steer():
                raise
            standing = None
        verdict = Verdict(iso(int(self._heard_s)))
        if standing:
            verdict = Verdict(verdict.now, standing.may_charge, standing.ocpp_id)
        if standing and standing.may_lend and reports and isinstance(shown := reports[0], Shown):
            verdict = verdict._replace(transfer_modes=self.caller.lending.allow(shown.tag))
        if (payload := self._dialect.answer(call.action, call.payload, verdict)) is None:
            return frames.error(call.id, "NotImplemented", "This action is not known.")
        return frames.result(call.id, payload)

    def _can_steer(self) -> bool:
        offers = filter(None, map(self._steering.offer, self._listening.connectors))
        return all(offer.valid_until_s > self._heard_s for offer in offers)

    def _follow(self, call: Call, report: Report) -> None:
        if call.action == "BootNotification" and isinstance(report, Facts):
            vendor, model = (str(report.values[name]) for name in ("vendor", "model"))
            self._quirks = with_preset(self._settings, vendor, model)
            self._line.wait_at_most(AFTER_BOOT_S)
            self._steering.forget()
            self._listening.booted()
            self.caller.booted()
            self._has_booted.set()
        elif isinstance(report, Status) and report.status:
            self.caller.starts.heard(report.connector, report.status)
        elif isinstance(report, Needs):  # the car waits for a schedule
            self._steering.send_again(report.connector)
        self._wake.set()

    async def _pass_up(self, relay: Relay, call: Call, frame: str, reports: list[Report]) -> None:
        """In 1.6 the back end picks a transaction's id, so we learn it from the answer."""
        for place, report in enumerate(reports):
            if isinstance(report, Transaction) and report.needs_id:
                reports[place] = start = structs.replace(report, needs_id=False)
                self._unconfirmed = {call.id: start}
        with suppress(NotStoredError):  # billing goes on, and the car's status will tell us again
            await self._listening.take(reports)
        await relay.send(frame)

    async def _pass_down(self, reply: Reply, frame: str) -> None:
        await self._line.send(frame)
        if start := self._unconfirmed.pop(reply.id, None):
            named = structs.replace(start, ocpp_id=v16.transaction_id(reply.payload))
            self._batcher.gather(self._row.id, [named], is_urgent=True)

    async def _relay_back(self) -> None:
        assert self._relay
        relay = self._relay

        def note(trouble: str | None) -> None:
            self._batcher.gather(self._row.id, [Facts({"upstream_trouble": trouble})])

        def on_call() -> None:
            self._batcher.gather(self._row.id, [Facts({"caps": relay.caps.stored})])
            self._wake.set()

        while True:
            if relay.is_up:
                note(None)
                await relay.listen(self._pass_down, on_call)
            note("not connected")
            if self._settings.when_upstream_is_down == "close":
                return
            await relay.redial(note)

    async def _speak(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_booted.wait(), BOOT_S)
        while True:
            self._wake.clear()
            wait_s = RETRY_S
            with suppress(*UNAVAILABLE):
                wait_s = await self.caller.next_call()
            if wait_s > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(wait_s):
                        await self._wake.wait()

    async def _view(self) -> View:
        await self._is_idle.wait()
        now_s, listening = self._batcher.last_known_s(), self._listening
        return View(
            quirks=self._quirks,
            present=listening.present,
            unstopped=listening.unstopped,
            connectors=listening.connectors,
            now_s=now_s,
            heard_s=self._heard_s,
            clock=listening.clock,
            caps_kw=self._caps_kw(now_s),
        )

    def _caps_kw(self, now_s: float) -> dict[int, float]:
        caps_kw, connectors = {}, self._listening.connectors
        for connector in connectors:
            if self._relay and (offer := self._steering.offer(connector)):
                row = self._listening.present.get(connector)
                transaction = (row.ocpp_id, row.start_s) if row else (None, now_s)
                caps_kw[connector] = self._relay.caps.limit_kw(
                    connector, len(connectors), offer.wiring, transaction, now_s
                )
        return caps_kw
