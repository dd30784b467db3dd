"""A station's transactions become sessions. Any report may be a repeat, late or out of order."""

import uuid

from msgspec import structs

from app.control import readout
from app.model.charging.car_states import LendingStop
from app.model.charging.requests import ArrivalRequest
from app.model.events import (
    MAX_STAY_S,
    Arrival,
    CarReading,
    ConnectorRating,
    Departure,
    Edit,
    Event,
    LendingRange,
)
from app.model.ocpp.stations import (
    NO_START,
    WITH_A_CAR,
    CarLimits,
    Needs,
    Sampled,
    Status,
    Stopped,
    Transaction,
    charger_of,
)
from app.model.results import Session
from app.service.actions.charging import past_sessions
from app.service.actions.charging.sessions import checked_edit, open_session, reopen_session
from app.service.actions.ocpp import registers
from app.service.actions.ocpp.registers import MAX_SESSION_KWH, PROMPT_S
from app.service.actions.ocpp.stations import connectors_of
from app.service.actions.ocpp.transaction_match import Matcher
from app.service.live.render import as_wired
from app.service.write_path import LockedSite
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.drivers import cards, drivers
from app.store.postgres.queries.ocpp import transactions
from app.store.postgres.queries.ocpp.stations import StationRow
from app.store.postgres.queries.ocpp.transactions import TransactionRow

FRESH_S = 300
"""An older start came from the station's offline queue, and its car may have left since."""
RESUMES_S = 3600
"""A transaction with no stop may resume for this long after its connector seemed free."""
MAX_SIGNED_VALUES = 20


class Transactions:
    """Applies one station's reports for one decision. `events` collects that decision's events."""

    def __init__(self, locked: LockedSite, station: StationRow, rows: list[TransactionRow]) -> None:
        self._locked, self._station = locked, station
        self.rows = Matcher(locked.conn, station, rows)
        self.events: list[Event] = []
        self.ended: dict[int, TransactionRow] = {}
        """By number: the transactions whose energy is to be settled after the decision."""
        self._changed: dict[str, str | None] = {}
        """The session that each charger will have after the events, where that changes."""

    def may_charge(self, tag: str | None) -> bool:
        """Return whether a card may charge, and record it if it is refused."""
        if tag is None or self._station.station.upstream_url:  # then the back end decides
            return True
        conn, site_id = self._locked.conn, self._locked.row.id
        only_listed = self._locked.site.only_listed_drivers
        driver_id = cards.driver_of(conn, site_id, tag)
        if not (may := drivers.may_charge(conn, site_id, driver_id, only_listed=only_listed)):
            cards.note_refusal(conn, site_id, tag, self._locked.now_s)
        return may

    def may_lend(self, tag: str) -> bool:
        conn, site_id = self._locked.conn, self._locked.row.id
        return bool(drivers.settings(conn, site_id, cards.driver_of(conn, site_id, tag)).lend_kwh)

    def reported(self, report: Transaction) -> TransactionRow:
        """Apply a transaction's start or update, and return its row."""
        row = self.rows.of_report(report) or self.rows.new(report.at_s)
        row.connector, row.ocpp_id = (
            row.connector or report.connector,
            report.ocpp_id or row.ocpp_id,
        )
        row.fingerprint = row.fingerprint or report.fingerprint
        row.has_car |= report.has_car
        if is_new_start := report.is_start and not row.has_start:
            row.has_start, row.start_s = True, report.at_s
        if report.start_kwh is not None and (is_new_start or row.start_kwh is None):
            row.start_kwh = report.start_kwh
            if row.session_id and row.end_s is not None:
                self.ended[row.number] = row
        if report.start_export_kwh is not None and (is_new_start or row.start_export_kwh is None):
            row.start_export_kwh = report.start_export_kwh
        _keep_signed(row, report.signed)
        if report.tag and not row.driver_id:
            self._name_driver(row, report.tag)
        self._save(row)
        if report.needs_id and row.ocpp_id is None:
            row.ocpp_id = self.rows.free_id(row.number)
        if is_new_start:
            self._end_previous(row)
        if report.has_car and not report.is_start:
            self._resume(row, report.at_s)
        self._attach_session(row, is_plugged_in=self._is_fresh(report.at_s))
        return row

    def stopped(self, stop: Stopped) -> None:
        row = self.rows.find(ocpp_id=stop.ocpp_id) if stop.ocpp_id else None
        row = row or self.rows.of_unknown_stop(stop)
        if row is None or row.has_stop:
            return
        if stop.tag and not row.number:  # the stop is its first report
            self._name_driver(row, stop.tag)
        row.has_stop, row.end_kwh, row.reviewed_by = True, stop.register_kwh, None
        row.end_soc_percent = stop.soc_percent or row.end_soc_percent
        row.end_export_kwh = stop.export_kwh
        _keep_signed(row, stop.signed)
        if stop.register_kwh is not None and stop.at_s >= self._locked.now_s - PROMPT_S:
            now_s = self._locked.now_s
            self._read(row, Sampled(0, None, now_s, stop.register_kwh, export_kwh=stop.export_kwh))
        self._end(row, stop.at_s)
        self._attach_session(row)

    def forgotten(self, ocpp_id: str) -> None:
        """End a transaction that the station no longer knows."""
        if (row := self.rows.find(ocpp_id=ocpp_id)) and row.end_s is None:
            self._end(row, self._locked.now_s)

    def sampled(self, sample: Sampled) -> None:
        row = self.rows.present.get(sample.connector)
        if sample.ocpp_id and not (row and row.ocpp_id == sample.ocpp_id):
            row = self.rows.find(ocpp_id=sample.ocpp_id) or self._adopt(sample, row)
        if row is None:
            return
        if sample.power_kw:
            self._resume(row, sample.at_s)
        if not row.session_id:
            self._attach_session(row, is_plugged_in=self._is_fresh(sample.at_s))
        self._read(row, sample)

    def status(self, status: Status) -> None:
        """End a free connector's transactions, or open a session on an occupied one."""
        own = self.rows.running_on(status.connector)
        # After a boot, a 1.6 station that still has its transaction does not say Preparing.
        is_idle = status.status == "Available" or (
            status.is_after_boot and status.status == "Preparing"
        )
        for row in own:
            is_guess = not (row.ocpp_id or row.fingerprint)
            is_free = is_idle or (is_guess and status.status == "Finishing")
            if is_free and status.at_s >= row.start_s:
                self._end(row, status.at_s)
                self._attach_session(row)
        if own and status.status in (*WITH_A_CAR, "Occupied"):
            self._attach_session(max(own, key=lambda row: row.start_s))

    def needs(self, needs: Needs) -> None:
        """Apply the departure, energy and limits that a car states over ISO 15118."""
        locked, session_id = self._locked, self._session_on(needs.connector)
        if not (session_id and (session := readout.session(locked.checkpoint, session_id))):
            return
        leaves_s = needs.departure_s
        if leaves_s and not locked.now_s < leaves_s <= session.arrival_s + MAX_STAY_S:
            leaves_s = None
        level_kwh = session.delivered_kwh - session.refill_kwh
        total_kwh = None if needs.more_kwh is None else max(level_kwh + needs.more_kwh, 0)
        row = self.rows.present.get(needs.connector)
        if row and self.may_charge(row.driver_id):
            edit = Edit(session_id, leaves_s, total_kwh)
            if needs.limits:
                edit = _with_limits(
                    edit, needs.limits, session, self._connector(needs.connector).max_kw
                )
            self.events.append(checked_edit(locked, edit))

    def cannot_lend(self, connector: int) -> None:
        if session_id := self._session_on(connector):
            self.events.append(Edit(session_id, max_discharge_kw=0))

    def _connector(self, connector: int) -> ConnectorRating:
        name = charger_of(self._station.id, connector)
        return as_wired(self._locked.site, name, connectors_of(self._station)[name])

    def _is_fresh(self, at_s: float) -> bool:
        return at_s > self._locked.now_s - FRESH_S

    def _end_previous(self, row: TransactionRow) -> None:
        """End the previous transaction at this start's register, until its own stop comes."""
        last = self.rows.before(row)
        if last is None or last.has_stop or last.start_s > row.start_s:
            return
        if last.start_kwh is None or row.start_kwh is None:
            return
        if 0 < row.start_kwh - last.start_kwh < MAX_SESSION_KWH:
            last.end_kwh = row.start_kwh
            self._end(last, min(last.end_s or row.start_s, row.start_s))
            self._attach_session(last)

    def _adopt(self, sample: Sampled, present: TransactionRow | None) -> TransactionRow:
        """Return the transaction for an id that is first seen in a meter value."""
        if present and present.ocpp_id is None:
            present.ocpp_id = sample.ocpp_id
            self._save(present)
            return present
        report = Transaction(at_s=sample.at_s, connector=sample.connector, ocpp_id=sample.ocpp_id)
        return self.reported(report)

    def _name_driver(self, row: TransactionRow, tag: str) -> None:
        row.driver_id = driver_id = cards.register(self._locked.conn, row.site_id, [tag])[tag]
        if row.session_id:
            sessions.set_driver(self._locked.conn, row.site_id, row.session_id, driver_id)
            if row.end_s is None and not self.may_charge(tag):
                self.events.append(Edit(row.session_id, energy_kwh=0))
            elif lend_kwh := drivers.settings(self._locked.conn, row.site_id, driver_id).lend_kwh:
                self.events.append(Edit(row.session_id, lend_kwh=lend_kwh))

    def _attach_session(self, row: TransactionRow, *, is_plugged_in: bool = False) -> None:
        """Save a transaction, and give it a session once enough is known."""
        if row.connector and not row.session_id:
            status = self._station.connectors.get(str(row.connector), {}).get("status")
            if row.end_s is not None:
                self._record_past_session(row, row.connector, row.end_s)
            elif row.has_car and (is_plugged_in or status in (*WITH_A_CAR, "Occupied")):
                self._open(row, row.connector)
        if row.has_stop and not row.session_id:
            row.flag = NO_START if row.end_kwh and row.start_kwh is None else None
        self._save(row)

    def _open(self, row: TransactionRow, connector: int) -> None:
        locked, other = self._locked, self.rows.present.get(connector)
        if other and other.has_start and other.start_s > row.start_s + FRESH_S:
            return
        if other:
            self._end(other, max(row.start_s, other.start_s))
        request = self._request(row, connector)
        if not self.may_charge(row.driver_id):  # a station may charge a refused card anyway
            request = structs.replace(request, energy_kwh=0)
        row.session_id = str(request.session_id)
        since_s = row.start_s if row.start_s < locked.now_s - PROMPT_S else None
        self._arrive(
            structs.replace(open_session(locked, row.session_id, request), since_s=since_s)
        )

    def _resume(self, row: TransactionRow, at_s: float) -> None:
        """Reopen a transaction whose end was only inferred, if it is reported again after that."""
        if row.has_stop or row.end_s is None or at_s < row.end_s or not self._is_fresh(at_s):
            return
        other = self.rows.present.get(row.connector or 0)
        if row.end_kwh is not None or (other and other.has_start):
            return
        if other:
            self._end(other, at_s)
        row.end_s = row.flag = None
        self.ended.pop(row.number, None)
        stored = sessions.read(self._locked.conn, row.site_id, row.session_id or "")
        if stored and stored.record and row.connector:
            self._arrive(
                reopen_session(self._locked, stored.record, self._request(row, row.connector))
            )
        elif stored and Departure(stored.id) in self.events:
            sessions.reopen(self._locked.conn, row.site_id, stored.id)
            self.events.remove(Departure(stored.id))
            self._changed[stored.charger_id] = stored.id
        self._save(row)

    def _arrive(self, arrival: Arrival) -> None:
        self._changed[arrival.charger_id] = arrival.session_id
        self.events.append(structs.replace(arrival, unstated=(*arrival.unstated, "max_power_kw")))

    def _record_past_session(self, row: TransactionRow, connector: int, end_s: float) -> None:
        """Record a transaction that was over when reported, once it has energy or both ends."""
        last_kwh = row.last_kwh if row.end_kwh is None else row.end_kwh
        has_energy = row.start_kwh is not None and last_kwh is not None and row.total_kwh(last_kwh)
        if has_energy or (row.has_car and row.has_start and row.has_stop):
            request = self._request(row, connector)
            past_sessions.add(self._locked, request, (row.start_s, max(end_s, row.start_s + 1)))
            row.session_id, self.ended[row.number] = request.session_id, row

    def _request(self, row: TransactionRow, connector: int) -> ArrivalRequest:
        name = charger_of(row.station_id, connector)
        assumed = connectors_of(self._station)[name]
        rating = as_wired(self._locked.site, name, assumed)
        return ArrivalRequest(
            session_id=str(uuid.uuid4()),
            charger_id=name,
            driver_id=row.driver_id,
            max_power_kw=rating.max_kw,
            min_power_kw=rating.min_kw if rating is assumed else 0,
        )

    def _end(self, row: TransactionRow, at_s: float) -> None:
        session_id = row.session_id
        if row.connector and self.rows.present.get(row.connector) is row:
            if on_charger := self._session_on(row.connector):
                sessions.mark_departed(self._locked.conn, row.site_id, on_charger)
                self.events.append(Departure(session_id := on_charger))
            self._changed[charger_of(row.station_id, row.connector)] = None
        row.end_s = at_s
        self._save(row)
        if session_id and session_id == row.session_id:  # else two sessions share its energy
            self.ended[row.number] = row

    def _read(self, row: TransactionRow, sample: Sampled) -> None:
        """Pass a sample on to the running session, or store it with the transaction if none."""
        register_kwh, soc_percent = sample.register_kwh, sample.soc_percent
        is_present = row.connector and self.rows.present.get(row.connector) is row
        before = structs.astuple(row)
        if row.start_export_kwh is None and not row.has_stop:
            row.start_export_kwh = sample.export_kwh
        if is_present and (session_id := self._session_on(row.connector or 0)):
            total_kwh = None if register_kwh is None else row.total_kwh(register_kwh)
            at_s, drawn = min(sample.at_s, self._locked.now_s), (sample.power_kw, sample.current_a)
            reading = CarReading(session_id, at_s, total_kwh, *drawn, soc_percent)
            if sample.export_kwh is not None and row.start_export_kwh is not None:
                reading = structs.replace(reading, lent_kwh=row.lent_kwh(sample.export_kwh))
            self.events.append(reading)
        elif register_kwh is not None and not row.has_stop:
            row.last_kwh = max(register_kwh, row.last_kwh or 0)
            if row.start_kwh is None and not row.session_id:
                row.start_kwh = register_kwh
        if soc_percent and not row.has_stop:
            row.start_soc_percent = row.start_soc_percent or soc_percent
            row.end_soc_percent = soc_percent
        if structs.astuple(row) != before:
            self._save(row)

    def settle_energy(self) -> None:
        """Settle the ended transactions.

        Call it after the decision, which closes their sessions.
        """
        for row in self.ended.values():
            registers.settle(self._locked, row)

    def _session_on(self, connector: int) -> str | None:
        """Return the connector's session.

        It is not the transaction's if an operator replaced it.
        """
        name = charger_of(self._station.id, connector)
        return self._changed.get(name, self._locked.checkpoint.cars.session_on(name))

    def _save(self, row: TransactionRow) -> None:
        transactions.save(self._locked.conn, row)


def _with_limits(edit: Edit, car: CarLimits, session: Session, rated_kw: float) -> Edit:
    """Add what the car says that it can take and give. One that lent too much stays stopped."""
    level_kwh = session.delivered_kwh - session.refill_kwh
    ends_kwh = car.to_lowest_kwh, car.to_highest_kwh
    levels_kwh = (None if to_kwh is None else level_kwh + to_kwh for to_kwh in ends_kwh)
    is_barred = session.lending_stop == LendingStop.EXCEEDED
    max_kw = max(min(car.max_charge_kw, rated_kw), session.min_power_kw)
    return structs.replace(
        edit,
        max_power_kw=max_kw if car.max_charge_kw else None,
        min_power_kw=car.min_charge_kw if car.min_charge_kw > session.min_power_kw else None,
        max_discharge_kw=0 if is_barred else min(car.max_discharge_kw, rated_kw),
        lending_range=LendingRange(car.min_discharge_kw, *levels_kwh),
    )


def _keep_signed(row: TransactionRow, signed: tuple[str, ...]) -> None:
    row.signed = list(dict.fromkeys([*row.signed, *signed]))[:MAX_SIGNED_VALUES]
