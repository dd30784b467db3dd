"""Finds the stored transaction that a station's report is about."""

from typing import Any

from sqlalchemy import Connection

from app.model.ocpp.stations import Stopped, Transaction
from app.store.postgres.queries.drivers import cards
from app.store.postgres.queries.ocpp import transactions
from app.store.postgres.queries.ocpp.stations import StationRow
from app.store.postgres.queries.ocpp.transactions import TransactionRow

SAME_STOP_S = 1
"""Two stops with the same register that are closer than this are one, sent twice."""


class Matcher:
    """One station's transactions, for one decision. It starts from those that have not ended."""

    def __init__(self, conn: Connection, station: StationRow, rows: list[TransactionRow]) -> None:
        self._conn, self._rows = conn, rows
        self._site_id, self._station_id = station.site_id, station.id

    @property
    def present(self) -> dict[int, TransactionRow]:
        """The running transactions that have a session, by connector."""
        return {
            row.connector: row
            for row in self._rows
            if row.connector and row.session_id and row.end_s is None
        }

    @property
    def unstopped(self) -> dict[int, TransactionRow]:
        """By connector: its last transaction, if its end was inferred and no stop has come."""
        last = {row.connector: row for row in self._rows if row.connector}
        return {
            connector: row
            for connector, row in last.items()
            if row.end_s is not None and row.end_kwh is None and not row.has_stop
            if row.ocpp_id and row.session_id and connector not in self.present
        }

    def of_report(self, report: Transaction) -> TransactionRow | None:
        if report.fingerprint:
            return self.find(fingerprint=report.fingerprint)
        if report.ocpp_id:
            return self.find(ocpp_id=report.ocpp_id)
        return (self.unstopped | self.present).get(report.connector or 0)

    def find(self, **known: Any) -> TransactionRow | None:
        row = transactions.latest(self._conn, self._site_id, station_id=self._station_id, **known)
        return self._working_copy(row) if row else None

    def new(self, at_s: float) -> TransactionRow:
        row = TransactionRow(site_id=self._site_id, station_id=self._station_id, start_s=at_s)
        self._rows.append(row)
        return row

    def of_unknown_stop(self, stop: Stopped) -> TransactionRow | None:
        """Find or create the transaction of a stop whose id is unknown. None for a repeat."""
        if (register_kwh := stop.register_kwh) is None:
            return None

        def fits(row: TransactionRow) -> bool:
            has_begun = row.start_s <= stop.at_s and (row.start_kwh or 0) <= register_kwh
            # One that runs under an id that the station knows would be stopped under that.
            is_unnamed = not (stop.ocpp_id and row.ocpp_id and row.session_id and not row.end_s)
            return has_begun and is_unnamed and not row.has_stop

        last = self.find(end_kwh=register_kwh, has_stop=True)
        if last and last.end_s is not None and abs(last.end_s - stop.at_s) < SAME_STOP_S:
            return None
        driver_id = stop.tag and cards.driver_of(self._conn, self._site_id, stop.tag)
        if fitting := list(filter(fits, self._rows)):
            return max(fitting, key=lambda r: (r.driver_id == driver_id, r.start_kwh or 0))
        if last:
            return None
        row = self.new(stop.at_s)
        row.ocpp_id = stop.ocpp_id
        return row

    def before(self, row: TransactionRow) -> TransactionRow | None:
        """Return the transaction that came before it on its connector."""
        if not row.connector:
            return None
        place: dict[str, Any] = {"station_id": row.station_id, "connector": row.connector}
        earlier = transactions.page(self._conn, row.site_id, row.number, 1, **place)
        return self._working_copy(earlier[0]) if earlier else None

    def running_on(self, connector: int) -> list[TransactionRow]:
        return [row for row in self._rows if row.connector == connector and row.end_s is None]

    def free_id(self, number: int) -> str:
        """Return an unused id. An earlier back end may have given this station the same number."""
        while self.find(ocpp_id=str(number)):
            number += 1
        return str(number)

    def _working_copy(self, row: TransactionRow) -> TransactionRow:
        """Return the one copy of a row that this decision works on."""
        if (own := next((own for own in self._rows if own.number == row.number), None)) is None:
            self._rows.insert(0, own := row)
        return own
