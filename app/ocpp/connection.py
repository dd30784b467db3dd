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
from app.ocpp.desired_profiles import StationView
from app.ocpp.inbound import Inbound, needs_storing
from app.ocpp.presets import with_preset
from app.ocpp.relay import Relay
from app.ocpp.rpc import LostError, Rpc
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
"""The token bucket that limits how fast a station's frames are read."""
BOOT_S = 0.3
"""A station that has just connected gets this long to boot, before we call it."""
AFTER_BOOT_S = 1
"""How much longer we wait for a call that was open at a boot. It was probably ignored."""
_slow_down = asyncio.sleep


async def _until_lost(job: Callable[[], Awaitable[None]]) -> None:
    """Run a task of the connection. Losing the connection ends it without an error."""
    with suppress(NotStoredError, LostError):
        await job()


class Connection:
    def __init__(
        self,
        batcher: Batcher,
        row: StationRow,
        protocol: str,
        send: Callable[[str], Awaitable[None]],
        relay: Relay | None,
    ) -> None:
        self._batcher, self._row, self._protocol, self._relay = batcher, row, protocol, relay
        self._dialect, self._rpc = DIALECTS[protocol], Rpc(send)
        self._steering = Steering(batcher, row.id, self._rpc, self._dialect)
        self._inbound = Inbound(batcher, row.id, self._steering.applied, row.facts)
        parts = self._rpc, self._steering, self._inbound, relay
        self.caller = Caller(batcher, row, self._dialect, parts, self._view)
        self._settings = row.station
        self._quirks = with_preset(self._settings, row.facts.get("vendor"), row.facts.get("model"))
        self._wake, self._is_idle, self._has_booted = (asyncio.Event() for _ in range(3))
        self._last_frame_s, self._last_frame_monotonic_s = 0.0, time.monotonic()
        self._unconfirmed: dict[str, Transaction] = {}
        self.is_stored = False
        """Whether the station's row names this connection."""

    def notify(self, state: StationState | None) -> None:
        """Wake the caller, after taking in the station's new state if there is one."""
        if state:
            self.caller.starts.started(state.present.keys() - self._inbound.present.keys())
            self._inbound.update(state)
        self._wake.set()

    async def run(self, incoming: AsyncIterator[str], connection_id: str) -> None:
        """Serve the station until the socket closes, or the station or its back end is lost."""
        facts = Facts({"protocol": self._protocol, "profile_trouble": None})
        self._last_frame_s = self._inbound.clock.now_s = await self._batcher.now_s()
        tasks: list[asyncio.Task[None]] = []
        try:
            if await self._batcher.report(self._row.id, [Connected(connection_id), facts]):
                self.is_stored = True
                self._is_idle.set()
                jobs = [lambda: self._receive_frames(incoming), self._make_calls]
                jobs += [self._run_relay] if self._relay else []
                tasks = [asyncio.create_task(_until_lost(job)) for job in jobs]
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
        except (NotStoredError, LostError):
            pass
        finally:
            self._rpc.close()
            for task in tasks:
                task.cancel()
            self._batcher.enqueue(self._row.id, [Disconnected(connection_id)], is_urgent=True)

    async def _receive_frames(self, incoming: AsyncIterator[str]) -> None:
        allowance = float(FRAME_BURST)
        async for frame in incoming:
            passed_s, self._last_frame_monotonic_s = (
                time.monotonic() - self._last_frame_monotonic_s,
                time.monotonic(),
            )
            allowance = min(allowance + passed_s * FRAMES_PER_S, FRAME_BURST) - 1
            await self._on_frame(frame)
            if allowance < 0:
                await _slow_down(-allowance / FRAMES_PER_S)

    async def _on_frame(self, frame: str) -> None:
        last_s = self._last_frame_s
        self.caller.frame_received()
        message = frames.parse(frame)
        now_s = (
            await self._batcher.now_s()
            if isinstance(message, Call)
            else self._batcher.last_known_s()
        )
        self._last_frame_s = self._inbound.clock.now_s = now_s
        if slot_of(now_s) != slot_of(last_s):
            self._wake.set()
        if isinstance(message, Call):
            await self._on_call(message, frame)
            return
        self._rpc.answered(message)
        if self._relay and not self._rpc.is_ours(message.id):
            await self._relay.send(frame)

    async def _on_call(self, call: Call, frame: str) -> None:
        """Answer a call. A cut may overtake any but one that starts or ends a transaction."""
        reports = self._dialect.reports(call.action, call.payload, self._inbound)
        for report in reports:
            if isinstance(report, Transaction) and report.ocpp_id and report.tag:
                self.caller.lending.started(report.ocpp_id, report.tag)
        if any(isinstance(report, Transaction | Stopped) for report in reports):
            self._is_idle.clear()  # a profile could name the transaction before our answer does
        try:
            if self._relay:
                await self._relay_call(self._relay, call, frame, reports)
            else:
                await self._rpc.send(await self._answer(call, reports))
        finally:
            self._is_idle.set()
        for report in reports:
            self._after_report(call, report)

    async def _answer(self, call: Call, reports: list[Report]) -> str:
        if not call.action:
            return frames.error(call.id, self._dialect.malformed, "The frame cannot be read.")
        try:
            state = await self._inbound.submit(reports)
        except NotStoredError:
            # Raising disconnects it. It then checks cards by its own list, and queues its messages.
            if needs_storing(reports) or not self._can_steer():
                raise
            state = None
        verdict = Verdict(iso(int(self._last_frame_s)))
        if state:
            verdict = Verdict(verdict.now, state.may_charge, state.ocpp_id)
        if state and state.may_lend and reports and isinstance(shown := reports[0], Shown):
            verdict = verdict._replace(transfer_modes=self.caller.lending.allow(shown.tag))
        if (payload := self._dialect.answer(call.action, call.payload, verdict)) is None:
            return frames.error(call.id, "NotImplemented", "This action is not known.")
        return frames.result(call.id, payload)

    def _can_steer(self) -> bool:
        """Return whether all of the station's offers are still valid."""
        offers = filter(None, map(self._steering.applied.offer, self._inbound.connectors))
        return all(offer.valid_until_s > self._last_frame_s for offer in offers)

    def _after_report(self, call: Call, report: Report) -> None:
        """React to a boot, a status or a car's needs, once its call has been answered."""
        if call.action == "BootNotification" and isinstance(report, Facts):
            vendor, model = (str(report.values[name]) for name in ("vendor", "model"))
            self._quirks = with_preset(self._settings, vendor, model)
            self._rpc.wait_at_most(AFTER_BOOT_S)
            self._steering.forget()
            self._inbound.booted()
            self.caller.booted()
            self._has_booted.set()
        elif isinstance(report, Status) and report.status:
            self.caller.starts.on_status(report.connector, report.status)
        elif isinstance(report, Needs):  # the car waits for a schedule
            self._steering.applied.send_again(report.connector)
        self._wake.set()

    async def _relay_call(
        self, relay: Relay, call: Call, frame: str, reports: list[Report]
    ) -> None:
        """Store a call's reports, and forward the call to the back end.

        In 1.6 the back end picks a transaction's id, so `_relay_reply` reads it from the answer.
        """
        for index, report in enumerate(reports):
            if isinstance(report, Transaction) and report.needs_id:
                reports[index] = start = structs.replace(report, needs_id=False)
                self._unconfirmed = {call.id: start}
        with suppress(NotStoredError):  # billing goes on, and the car's status will tell us again
            await self._inbound.submit(reports)
        await relay.send(frame)

    async def _relay_reply(self, reply: Reply, frame: str) -> None:
        await self._rpc.send(frame)
        if start := self._unconfirmed.pop(reply.id, None):
            with_id = structs.replace(start, ocpp_id=v16.transaction_id(reply.payload))
            self._batcher.enqueue(self._row.id, [with_id], is_urgent=True)

    async def _run_relay(self) -> None:
        """Pass on what the back end sends, and reconnect when it is lost."""
        assert self._relay
        relay = self._relay

        def report_trouble(trouble: str | None) -> None:
            self._batcher.enqueue(self._row.id, [Facts({"upstream_trouble": trouble})])

        def on_call() -> None:
            self._batcher.enqueue(self._row.id, [Facts({"caps": relay.caps.stored})])
            self._wake.set()

        while True:
            if relay.is_up:
                report_trouble(None)
                await relay.listen(self._relay_reply, on_call)
            report_trouble("not connected")
            if self._settings.when_upstream_is_down == "close":
                return
            await relay.reconnect(report_trouble)

    async def _make_calls(self) -> None:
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

    async def _view(self) -> StationView:
        """Return the station's state, once no start or stop is waiting for our answer."""
        await self._is_idle.wait()
        now_s, inbound = self._batcher.last_known_s(), self._inbound
        return StationView(
            quirks=self._quirks,
            present=inbound.present,
            unstopped=inbound.unstopped,
            connectors=inbound.connectors,
            now_s=now_s,
            last_frame_s=self._last_frame_s,
            clock=inbound.clock,
            caps_kw=self._caps_kw(now_s),
        )

    def _caps_kw(self, now_s: float) -> dict[int, float]:
        """Return the back end's limits, by connector."""
        caps_kw, connectors = {}, self._inbound.connectors
        for connector in connectors:
            if self._relay and (offer := self._steering.applied.offer(connector)):
                row = self._inbound.present.get(connector)
                transaction = (row.ocpp_id, row.start_s) if row else (None, now_s)
                caps_kw[connector] = self._relay.caps.limit_kw(
                    connector, len(connectors), offer.wiring, transaction, now_s
                )
        return caps_kw
