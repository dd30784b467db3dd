"""What one station says, on its way to the site."""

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
from app.ocpp.batcher import Batcher, NotStoredError
from app.ocpp.steering import Steering
from app.ocpp.wire.stamps import StationClock
from app.service.actions.ocpp.station_reports import StationState
from app.store.postgres.queries.ocpp.transactions import TransactionRow

ADOPT_S = 3
"""A connector that says it is charging gets this long to report its transaction."""
HURRY_EVERY_S = 10
STORE_S, STORE_STATUS_S = 20, 2
"""How long a message may wait for Postgres. The station's answers to our cuts wait behind it."""
MOST_CAR_KWH = 500


class Listening:
    def __init__(
        self, batcher: Batcher, station_id: str, steering: Steering, facts: Mapping[str, Any]
    ) -> None:
        self._batcher, self._station_id, self._steering = batcher, station_id, steering
        skew_s, is_unset = facts.get("skew_s", 0), bool(facts.get("clock_is_unset"))
        # A fast clock shows in the first message. A slow one takes several, so it is remembered.
        self.clock = StationClock(min(skew_s, 0), is_unset=is_unset)
        self._told_clock = skew_s, is_unset
        self.unstopped: dict[int, TransactionRow] = {}
        self.doubted: list[str] = []
        """Transactions with a gap in their messages."""
        self._sequences: dict[str, int] = {}
        self._has_own_meter = self._has_booted = False
        self.connectors: list[int] = []
        self.present: dict[int, TransactionRow] = {}
        self.plug_in_use: dict[int, float | None] = {}
        self.statuses: dict[int, str] = {}
        self._unexplained_s: dict[int, float] = {}
        self._early_needs: dict[int, Needs] = {}
        self._hurried = 0.0, 0.0

    def booted(self) -> None:
        self._has_booted = True
        self.statuses.clear()

    def saw_own_meter(self) -> None:
        self._has_own_meter = True

    def is_main_meter_the_cars(self, register_kwh: float | None) -> bool:
        if self._has_own_meter or (row := self.present.get(1)) is None:
            return False
        is_unjudged = register_kwh is None or row.start_kwh is None
        return is_unjudged or row.total_kwh(register_kwh or 0) < MOST_CAR_KWH

    def saw_sequence(self, ocpp_id: str, sequence: int) -> None:
        last = self._sequences.get(ocpp_id, sequence)
        if sequence > last + 1 and ocpp_id not in self.doubted:
            self.doubted.append(ocpp_id)
        running = {name: n for name, n in self._sequences.items() if self.connector_of(name)}
        self._sequences = running | {ocpp_id: max(sequence, last)}

    def connector_of(self, ocpp_id: str | None) -> int | None:
        return next((c for c, row in self.present.items() if row.ocpp_id == ocpp_id), None)

    def stands(self, standing: StationState) -> None:
        self.connectors, self.present = standing.connectors, standing.present
        self.unstopped = standing.unstopped
        for connector in self.present:
            self._unexplained_s.pop(connector, None)
            if needs := self._early_needs.pop(connector, None):
                self._batcher.gather(self._station_id, [needs], is_urgent=True)

    async def take(self, reports: list[Report]) -> StationState | None:
        """Returns once they are stored. Only a present car's samples are left for later."""
        reports = [passed for report in reports for passed in self._passed_on(report)]
        if (clock := (self.clock.skew_s, self.clock.is_unset)) != self._told_clock:
            self._told_clock = clock
            facts = Facts({"skew_s": self.clock.skew_s, "clock_is_unset": self.clock.is_unset})
            self._batcher.gather(self._station_id, [facts])
        if not reports:
            return None
        samples = [r for r in reports if isinstance(r, Sampled) and self._is_of_present_car(r)]
        if len(samples) < len(reports):
            return await self._stored(reports)
        is_urgent = any(self._steering.is_overdrawn(s.connector, s.power_kw or 0) for s in samples)
        self._batcher.gather(
            self._station_id, reports, is_urgent=is_urgent and self._is_news(samples)
        )
        return None

    async def _stored(self, reports: list[Report]) -> StationState | None:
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
        for connector in [c for c, due_s in self._unexplained_s.items() if due_s <= now_s]:
            del self._unexplained_s[connector]
            guess = Transaction(at_s=self.clock.now_s, connector=connector)
            self._batcher.gather(self._station_id, [guess], is_urgent=True)
        return min((due_s - now_s for due_s in self._unexplained_s.values()), default=None)

    def _is_news(self, samples: list[Sampled]) -> bool:
        """A charger that goes on disobeying does not hurry the site with every sample."""
        drawn_kw = max(sample.power_kw or 0 for sample in samples)
        had_s, had_kw = self._hurried
        if is_news := drawn_kw > had_kw + 0.5 or time.monotonic() > had_s + HURRY_EVERY_S:
            self._hurried = time.monotonic(), drawn_kw
        return is_news

    def _is_of_present_car(self, sample: Sampled) -> bool:
        row = self.present.get(sample.connector)
        return row is not None and sample.ocpp_id in (None, row.ocpp_id)

    def _passed_on(self, report: Report) -> list[Report]:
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
        connector = report.connector
        is_repeat = self.statuses.get(connector) == status and status in WITH_A_CAR
        if self._has_booted and connector not in self.statuses:
            report = structs.replace(report, is_after_boot=True)
        self.statuses[connector] = status
        if connector and connector not in self.present and status in WITH_A_CAR:
            self._unexplained_s.setdefault(connector, time.monotonic() + ADOPT_S)
        else:
            self._unexplained_s.pop(connector, None)
        if status == "Available":
            self._early_needs.pop(connector, None)
        # Some send no closing zero, so that the last power would linger.
        zero = Sampled(connector, None, report.at_s, power_kw=0)
        if connector not in self.present:
            return [report]
        zeros: list[Report] = [zero] if status == "SuspendedEV" else []
        zeros += self._usable(zero) if status == "SuspendedEVSE" else []
        return [] if is_repeat and not report.error else [report, *zeros]

    def _usable(self, sample: Sampled) -> list[Report]:
        power_kw, offer = sample.power_kw, self._steering.offer(sample.connector)
        if power_kw is None and sample.current_a and offer:
            wiring = offer.wiring
            power_kw = sum(sample.current_a[: wiring.phases]) * wiring.kw_per_a / wiring.phases
            if len(sample.current_a) < wiring.phases:  # it may be one phase's, or each one's
                power_kw = None
        if offer and offer.wiring.can_discharge:
            power_kw = _net_kw(power_kw, sample.export_kw, is_asked=offer.power_kw < 0)
        if power_kw is not None and self._steering.is_stale(
            sample.connector, sample.at_s, power_kw
        ):
            power_kw = None
        if power_kw is None:
            sample = structs.replace(sample, power_kw=None, current_a=None)
            rest = sample.register_kwh, sample.export_kwh, sample.soc_percent
            return [] if rest == (None, None, None) else [sample]
        return [structs.replace(sample, power_kw=power_kw)]


def _net_kw(import_kw: float | None, export_kw: float | None, *, is_asked: bool) -> float | None:
    """No import says nothing of a discharge, and no export says nothing of a charge."""
    if export_kw is None:
        return None if is_asked and (import_kw or 0) < STANDBY_KW else import_kw
    if import_kw is None and export_kw < NOISE_KW and not is_asked:
        return None
    return (import_kw or 0) - export_kw


def needs_storing(reports: list[Report]) -> bool:
    """Whether no answer can be given without the database."""
    return any(isinstance(report, Transaction | Stopped | Shown) for report in reports)
