"""A station's transactions become sessions. Any report may be a repeat, late or out of order."""

import uuid

from msgspec import structs

from app.control import readout
from app.model.events import MAX_STAY_S, CarReading, Departure, Edit, Event
from app.model.requests import ArrivalRequest
from app.model.stations import WITH_A_CAR, Needs, Sampled, Status, Stopped, Transaction, charger_of
from app.service.actions import late_readings, past_sessions
from app.service.actions.sessions import checked_edit, opened
from app.service.actions.stations import bays_of
from app.service.render import as_wired
from app.service.write_path import LockedSite
from app.store.postgres.queries import drivers, sessions, transactions
from app.store.postgres.queries.stations import StationRow
from app.store.postgres.queries.transactions import TransactionRow

FRESH_S = 300
"""A start that is older came from the station's queue, and its car may have gone since."""
PROMPT_S = 60
"""A car whose start is reported this soon is taken to arrive now."""


class Transactions:
    """One station's, for one decision. `events` gathers what that decision must be given."""

    def __init__(
        self, locked: LockedSite, station: StationRow, unended: list[TransactionRow]
    ) -> None:
        self._locked, self._station, self._unended = locked, station, unended
        self.events: list[Event] = []
        self.has_corrected = False
        self._changed: dict[str, str | None] = {}
        """The session that each charger will have after the events, where that is news."""

    @property
    def present(self) -> dict[int, TransactionRow]:
        """By connector."""
        return {
            row.connector: row
            for row in self._unended
            if row.connector and row.session_id and row.end_s is None
        }

    def may_charge(self, tag: str | None) -> bool:
        if tag is None or self._station.station.upstream_url:  # then the back end decides
            return True
        locked, only_listed = self._locked, self._locked.site.only_listed_drivers
        return drivers.may_charge(locked.conn, locked.row.id, tag, only_listed=only_listed)

    def heard(self, news: Transaction) -> TransactionRow:
        row = self._known(news) or self._new(news.at_s)
        row.connector, row.ocpp_id = row.connector or news.connector, news.ocpp_id or row.ocpp_id
        row.fingerprint, row.has_car = (
            row.fingerprint or news.fingerprint,
            row.has_car | news.has_car,
        )
        if news.is_start and not row.has_start:
            row.has_start, row.start_s = True, news.at_s
            row.start_kwh = None if row.session_id else news.start_kwh
        if news.tag and not row.driver_id:
            self._name_driver(row, news.tag)
        self._save(row)
        if news.needs_id and row.ocpp_id is None:
            row.ocpp_id = self._free_id(row.number)
        self._settle(row, is_there=news.at_s > self._locked.now_s - FRESH_S)
        return row

    def stopped(self, stop: Stopped) -> None:
        """A stop for a transaction that is not this station's changes nothing."""
        row = self._find(ocpp_id=stop.ocpp_id)
        if row is None or row.end_kwh is not None:
            return
        row.end_kwh = stop.register_kwh
        if stop.register_kwh is not None:
            self._read(row, Sampled(0, None, self._locked.now_s, stop.register_kwh))
        self._end(row, stop.at_s)
        self._settle(row)

    def sampled(self, sample: Sampled) -> None:
        row = self.present.get(sample.connector)
        if sample.ocpp_id and not (row and row.ocpp_id == sample.ocpp_id):
            row = self._find(ocpp_id=sample.ocpp_id) or self._adopt(sample, row)
        if row and not row.session_id:
            self._settle(row, is_there=sample.at_s > self._locked.now_s - FRESH_S)
        if row:
            self._read(row, sample)

    def status(self, status: Status) -> None:
        own = [r for r in self._unended if r.connector == status.connector and r.end_s is None]
        for row in own:
            is_guess = not (row.ocpp_id or row.fingerprint)
            is_free = status.status == "Available" or (is_guess and status.status == "Finishing")
            if is_free and status.at_s >= row.start_s:
                self._end(row, status.at_s)
        if own and status.status in (*WITH_A_CAR, "Occupied"):
            self._settle(max(own, key=lambda row: row.start_s))

    def needs(self, needs: Needs) -> None:
        locked, session_id = self._locked, self._session_on(needs.connector)
        if not (session_id and (session := readout.session(locked.checkpoint, session_id))):
            return
        leaves_s = needs.departure_s
        if leaves_s and not locked.now_s < leaves_s <= session.arrival_s + MAX_STAY_S:
            leaves_s = None
        total_kwh = None if needs.more_kwh is None else session.delivered_kwh + needs.more_kwh
        row = self.present.get(needs.connector)
        if row and self.may_charge(row.driver_id):
            self.events.append(checked_edit(locked, Edit(session_id, leaves_s, total_kwh)))

    def _known(self, news: Transaction) -> TransactionRow | None:
        if news.fingerprint:
            return self._find(fingerprint=news.fingerprint)
        if news.ocpp_id:
            return self._find(ocpp_id=news.ocpp_id)
        return self.present.get(news.connector or 0)

    def _find(self, **known: str) -> TransactionRow | None:
        row = transactions.latest(self._locked.conn, self._locked.row.id, self._station.id, **known)
        return next((own for own in self._unended if row and own.number == row.number), row)

    def _new(self, at_s: float) -> TransactionRow:
        row = TransactionRow(site_id=self._locked.row.id, station_id=self._station.id, start_s=at_s)
        self._unended.append(row)
        return row

    def _adopt(self, sample: Sampled, present: TransactionRow | None) -> TransactionRow:
        """An id that is first seen in a meter value."""
        if present and present.ocpp_id is None:
            present.ocpp_id = sample.ocpp_id
            self._save(present)
            return present
        news = Transaction(at_s=sample.at_s, connector=sample.connector, ocpp_id=sample.ocpp_id)
        return self.heard(news)

    def _free_id(self, number: int) -> str:
        """An earlier back end may have given this station the same number."""
        while self._find(ocpp_id=str(number)):
            number += 1
        return str(number)

    def _name_driver(self, row: TransactionRow, tag: str) -> None:
        row.driver_id = tag
        if row.session_id:
            sessions.set_driver(self._locked.conn, row.site_id, row.session_id, tag)
            if row.end_s is None and not self.may_charge(tag):
                self.events.append(Edit(row.session_id, energy_kwh=0))

    def _settle(self, row: TransactionRow, *, is_there: bool = False) -> None:
        """Give it its session, once enough is known."""
        if row.connector and row.has_car and not row.session_id:
            status = self._station.connectors.get(str(row.connector), {}).get("status")
            if row.end_s is not None:
                self._book(row)
            elif is_there or status in (*WITH_A_CAR, "Occupied"):
                self._open(row, row.connector)
        self._save(row)

    def _open(self, row: TransactionRow, connector: int) -> None:
        locked, other = self._locked, self.present.get(connector)
        if other and other.has_start and other.start_s > row.start_s + FRESH_S:
            return
        if other:
            self._end(other, row.start_s)
        request = self._request(row, connector)
        if not self.may_charge(row.driver_id):  # it may go on though it was refused
            request = structs.replace(request, energy_kwh=0)
        row.session_id = self._changed[request.charger_id] = str(request.session_id)
        since_s = row.start_s if row.start_s < locked.now_s - PROMPT_S else None
        arrival = opened(locked, row.session_id, request)
        unstated = (*arrival.unstated, "max_power_kw")
        self.events.append(structs.replace(arrival, since_s=since_s, unstated=unstated))

    def _book(self, row: TransactionRow) -> None:
        assert row.connector and row.end_s
        if row.has_start and row.start_kwh is not None and row.end_kwh is not None:
            request, energy_kwh = self._request(row, row.connector), row.total_kwh(row.end_kwh)
            stay_s = row.start_s, max(row.end_s, row.start_s + 1)
            is_possible = energy_kwh <= (request.max_power_kw or 0) * (stay_s[1] - stay_s[0]) / 1800
            past_sessions.book(self._locked, request, stay_s, energy_kwh * is_possible)
            row.session_id, self.has_corrected = request.session_id, True

    def _request(self, row: TransactionRow, connector: int) -> ArrivalRequest:
        name = charger_of(row.station_id, connector)
        assumed = bays_of(self._station)[name]
        bay = as_wired(self._locked.site, name, assumed)
        return ArrivalRequest(
            session_id=str(uuid.uuid4()),
            charger_id=name,
            driver_id=row.driver_id,
            max_power_kw=bay.max_kw,
            min_power_kw=bay.min_kw if bay is assumed else 0,
        )

    def _end(self, row: TransactionRow, at_s: float) -> None:
        if row.connector and self.present.get(row.connector) is row:
            if session_id := self._session_on(row.connector):
                sessions.mark_departed(self._locked.conn, row.site_id, session_id)
                self.events.append(Departure(session_id))
            self._changed[charger_of(row.station_id, row.connector)] = None
        row.end_s = at_s
        self._save(row)

    def _read(self, row: TransactionRow, sample: Sampled) -> None:
        register_kwh, at_s = sample.register_kwh, min(sample.at_s, self._locked.now_s)
        total_kwh = None if register_kwh is None else row.total_kwh(register_kwh)
        is_present = row.connector and self.present.get(row.connector) is row
        if is_present and (session_id := self._session_on(row.connector or 0)):
            self.events.append(
                CarReading(
                    session_id,
                    at_s,
                    total_kwh,
                    sample.power_kw,
                    sample.current_a,
                    sample.soc_percent,
                )
            )
        elif row.session_id and total_kwh is not None:
            stored = sessions.read(self._locked.conn, row.site_id, row.session_id)
            if stored and stored.record:
                self.has_corrected |= late_readings.correct(
                    self._locked, row.session_id, at_s, total_kwh
                )

    def _session_on(self, connector: int) -> str | None:
        """Not always the transaction's own: an operator may have ended or replaced that."""
        name, cars = charger_of(self._station.id, connector), self._locked.checkpoint.cars
        if name in self._changed:
            return self._changed[name]
        return cars.session_id[cars.charger_id.index(name)] if name in cars.charger_id else None

    def _save(self, row: TransactionRow) -> None:
        transactions.save(self._locked.conn, row)
