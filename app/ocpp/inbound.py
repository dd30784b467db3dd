"""Filters one station's reports on their way to the site, and tracks its connectors' state."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from msgspec import structs

from app.control.metering.learning import NOISE_KW, STANDBY_KW
from app.model.ocpp.stations import (
    WITH_A_CAR,
    Facts,
    Needs,
    Report,
    Sampled,
    Shown,
    Status,
    Stopped,
    Transaction,
)
from app.ocpp.applied_profiles import AppliedProfiles
from app.ocpp.batcher import Batcher, NotStoredError
from app.ocpp.wire.stamps import StationClock
from app.service.actions.ocpp.station_reports import StationState
from app.store.postgres.queries.ocpp.transactions import TransactionRow

ADOPT_S = 3
"""A connector that says it is charging gets this long to report its transaction."""
URGENT_EVERY_S, URGENT_RISE_KW = 10, 0.5
"""A continuing overdraw causes an immediate decision only this often, or if it rises this much."""
STORE_S, STORE_STATUS_S = 20, 2
"""How long a message may wait for Postgres. The station's answers to our cuts wait behind it."""
MAX_CAR_KWH = 500
"""A main meter that has counted more in one transaction is not measuring only the car."""


class Inbound:
    """One station's state, as its messages have shown it. It is the dialects' `Listener`."""

    def __init__(
        self, batcher: Batcher, station_id: str, applied: AppliedProfiles, facts: Mapping[str, Any]
    ) -> None:
        self._batcher, self._station_id, self._applied = batcher, station_id, applied
        skew_s, is_unset = facts.get("skew_s", 0), bool(facts.get("clock_is_unset"))
        # A fast clock shows in the first message. A slow one takes several, so it is remembered.
        self.clock = StationClock(min(skew_s, 0), is_unset=is_unset)
        self._reported_clock = skew_s, is_unset
        self.unstopped: dict[int, TransactionRow] = {}
        self.to_verify: list[str] = []
        """Transactions with a gap in their messages. The station is asked if they still run."""
        self._sequences: dict[str, int] = {}
        self._has_own_meter = self._has_booted = False
        self.connectors: list[int] = []
        self.present: dict[int, TransactionRow] = {}
        self.plug_in_use: dict[int, float | None] = {}
        self.statuses: dict[int, str] = {}
        self._adopt_at_s: dict[int, float] = {}
        self._early_needs: dict[int, Needs] = {}
        self._last_urgent = 0.0, 0.0

    def booted(self) -> None:
        self._has_booted = True
        self.statuses.clear()

    def saw_own_meter(self) -> None:
        self._has_own_meter = True

    def main_meter_counts_as_car(self, register_kwh: float | None) -> bool:
        if self._has_own_meter or (row := self.present.get(1)) is None:
            return False
        is_unknown = register_kwh is None or row.start_kwh is None
        return is_unknown or row.total_kwh(register_kwh or 0) < MAX_CAR_KWH

    def saw_sequence(self, ocpp_id: str, sequence: int) -> None:
        """Track a transaction's sequence numbers, to notice lost messages."""
        last = self._sequences.get(ocpp_id, sequence)
        if sequence > last + 1 and ocpp_id not in self.to_verify:
            self.to_verify.append(ocpp_id)
        running = {name: n for name, n in self._sequences.items() if self.connector_of(name)}
        self._sequences = running | {ocpp_id: max(sequence, last)}

    def connector_of(self, ocpp_id: str | None) -> int | None:
        return next((c for c, row in self.present.items() if row.ocpp_id == ocpp_id), None)

    def update(self, state: StationState) -> None:
        """Take in the stored state, and pass on needs that came before their transaction."""
        self.connectors, self.present = state.connectors, state.present
        self.unstopped = state.unstopped
        for connector in self.present:
            self._adopt_at_s.pop(connector, None)
            if needs := self._early_needs.pop(connector, None):
                self._batcher.enqueue(self._station_id, [needs], is_urgent=True)

    async def submit(self, reports: list[Report]) -> StationState | None:
        """Store reports, and return the station's state.

        A present car's samples are only queued.
        """
        reports = [passed for report in reports for passed in self._filter(report)]
        if (clock := (self.clock.skew_s, self.clock.is_unset)) != self._reported_clock:
            self._reported_clock = clock
            facts = Facts({"skew_s": self.clock.skew_s, "clock_is_unset": self.clock.is_unset})
            self._batcher.enqueue(self._station_id, [facts])
        if not reports:
            return None
        samples = [r for r in reports if isinstance(r, Sampled) and self._is_of_present_car(r)]
        if len(samples) < len(reports):
            return await self._store(reports)
        is_urgent = any(self._applied.is_overdrawn(s.connector, s.power_kw or 0) for s in samples)
        self._batcher.enqueue(
            self._station_id, reports, is_urgent=is_urgent and self._is_new_overdraw(samples)
        )
        return None

    async def _store(self, reports: list[Report]) -> StationState | None:
        try:
            async with asyncio.timeout(STORE_S if needs_storing(reports) else STORE_STATUS_S):
                return await self._batcher.report(self._station_id, reports)
        except TimeoutError:
            raise NotStoredError from None

    def adopt(self) -> float | None:
        """Give a session to each car that charges with no transaction that we know.

        Returns the seconds until the next one is due.
        """
        now_s = time.monotonic()
        for connector in [c for c, due_s in self._adopt_at_s.items() if due_s <= now_s]:
            del self._adopt_at_s[connector]
            guess = Transaction(at_s=self.clock.now_s, connector=connector)
            self._batcher.enqueue(self._station_id, [guess], is_urgent=True)
        return min((due_s - now_s for due_s in self._adopt_at_s.values()), default=None)

    def _is_new_overdraw(self, samples: list[Sampled]) -> bool:
        """Return whether an overdraw deserves an immediate decision. Not every sample does."""
        drawn_kw = max(sample.power_kw or 0 for sample in samples)
        last_s, last_kw = self._last_urgent
        if (
            is_new := drawn_kw > last_kw + URGENT_RISE_KW
            or time.monotonic() > last_s + URGENT_EVERY_S
        ):
            self._last_urgent = time.monotonic(), drawn_kw
        return is_new

    def _is_of_present_car(self, sample: Sampled) -> bool:
        row = self.present.get(sample.connector)
        return row is not None and sample.ocpp_id in (None, row.ocpp_id)

    def _filter(self, report: Report) -> list[Report]:
        match report:
            case Sampled() if report.ocpp_id or report.connector in self.present:
                return self._usable(report)
            case Sampled():
                return []
            case Status() if report.status:
                return self._status(report, report.status)
            case Needs() if report.connector not in self.present:
                self._early_needs[report.connector] = report
                return []
        return [report]

    def _status(self, report: Status, status: str) -> list[Report]:
        """Return the reports for a status: none for a repeat, and zero power for a suspension."""
        connector = report.connector
        is_repeat = self.statuses.get(connector) == status and status in WITH_A_CAR
        if self._has_booted and connector not in self.statuses:
            report = structs.replace(report, is_after_boot=True)
        self.statuses[connector] = status
        if connector and connector not in self.present and status in WITH_A_CAR:
            self._adopt_at_s.setdefault(connector, time.monotonic() + ADOPT_S)
        else:
            self._adopt_at_s.pop(connector, None)
        if status == "Available":
            self._early_needs.pop(connector, None)
        # Some send no closing zero, so their last power would go on being counted.
        zero = Sampled(connector, None, report.at_s, power_kw=0)
        if connector not in self.present:
            return [report]
        zeros: list[Report] = [zero] if status == "SuspendedEV" else []
        zeros += self._usable(zero) if status == "SuspendedEVSE" else []
        return [] if is_repeat and not report.error else [report, *zeros]

    def _usable(self, sample: Sampled) -> list[Report]:
        """Return a sample with its net power worked out or dropped, or nothing if it is empty."""
        power_kw, offer = sample.power_kw, self._applied.offer(sample.connector)
        if power_kw is None and sample.current_a and offer:
            wiring = offer.wiring
            power_kw = sum(sample.current_a[: wiring.phases]) * wiring.kw_per_a / wiring.phases
            if len(sample.current_a) < wiring.phases:  # it may be one phase's, or each one's
                power_kw = None
        if offer and offer.wiring.can_discharge:
            power_kw = _net_kw(power_kw, sample.export_kw, is_asked=offer.power_kw < 0)
        if power_kw is not None and self._applied.is_stale(sample.connector, sample.at_s, power_kw):
            power_kw = None
        if power_kw is None:
            sample = structs.replace(sample, power_kw=None, current_a=None)
            others = sample.register_kwh, sample.export_kwh, sample.soc_percent
            return [] if others == (None, None, None) else [sample]
        return [structs.replace(sample, power_kw=power_kw)]


def _net_kw(import_kw: float | None, export_kw: float | None, *, is_asked: bool) -> float | None:
    """Return import less export, or None if the sample lacks the direction that matters."""
    if export_kw is None:
        return None if is_asked and (import_kw or 0) < STANDBY_KW else import_kw
    if import_kw is None and export_kw < NOISE_KW and not is_asked:
        return None
    return (import_kw or 0) - export_kw


def needs_storing(reports: list[Report]) -> bool:
    """Return whether a call with these reports cannot be answered without the database."""
    return any(isinstance(report, Transaction | Stopped | Shown) for report in reports)
