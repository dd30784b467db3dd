"""What a site's stations have reported, applied together in one decision."""

from collections.abc import Mapping, Sequence

from msgspec import Struct, structs

from app.model.events import Event
from app.model.ocpp.stations import (
    MAX_CONNECTORS,
    Answered,
    CannotLend,
    Connected,
    Disconnected,
    Facts,
    Forgotten,
    Needs,
    Refused,
    Report,
    Sampled,
    Shown,
    Status,
    Stopped,
    Transaction,
    charger_of,
)
from app.service.actions.ocpp.stations import put_connectors
from app.service.actions.ocpp.transactions import RESUMES_S, Transactions
from app.service.context import Service
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.ocpp import commands, stations, transactions
from app.store.postgres.queries.ocpp.stations import StationRow
from app.store.postgres.queries.ocpp.transactions import TransactionRow


class Standing(Struct):
    """How a station stands after its reports."""

    connectors: list[int]
    present: dict[int, TransactionRow]
    unstopped: dict[int, TransactionRow]
    may_charge: bool = True
    """For the last card that it showed."""
    ocpp_id: str | None = None
    """Of the last transaction that it reported."""
    may_lend: bool = False
    """Whether the driver of the last card has opted in."""


def apply(
    service: Service, site_id: str, reports: Mapping[str, Sequence[Report]]
) -> dict[str, Standing]:
    """By station. One that has been removed is left out."""
    standings, events, must_decide = {}, list[Event](), False
    books = []
    with lock_site(service, site_id) as locked:
        unended = transactions.unended(
            locked.conn, site_id, reports.keys(), locked.now_s - RESUMES_S
        )
        for row in stations.read(locked.conn, site_id, reports.keys()):
            book = Transactions(locked, row, [t for t in unended if t.station_id == row.id])
            before, was_said = structs.astuple(row), (row.connection, row.connectors)
            standings[row.id] = _apply_each(locked, row, book, reports[row.id])
            if structs.astuple(row) != before:
                stations.save(locked.conn, row)
                must_decide |= put_connectors(locked, row)
            events += book.events
            books.append(book)
            must_decide |= bool(book.rows.present) and (row.connection, row.connectors) != was_said
            must_decide |= bool(book.ended) or Refused() in reports[row.id]
        if events or must_decide:
            locked.decide("station", *events)
        for book in books:
            book.settle_books()
    return standings


def _apply_each(
    locked: LockedSite, row: StationRow, book: Transactions, reports: Sequence[Report]
) -> Standing:
    may_charge, ocpp_id, may_lend = True, None, False
    for report in reports:
        if (number := getattr(report, "connector", None)) is not None:
            _note_connector(row, number)
        match report:
            case Connected():
                _connect(locked, row, report.connection)
            case Disconnected() if report.connection == row.connection:
                row.connection, row.changed_s = None, locked.now_s
            case Facts():
                row.facts = row.facts | report.values
            case Status():
                _note_status(row, report)
                book.status(report)
            case Shown():
                may_charge = book.may_charge(report.tag)
                may_lend = may_charge and book.may_lend(report.tag)
            case Transaction():
                ocpp_id, may_charge = book.heard(report).ocpp_id, book.may_charge(report.tag)
            case Sampled():
                book.sampled(report)
            case Stopped():
                book.stopped(report)
            case Forgotten():
                book.forgotten(report.ocpp_id)
            case Answered():
                commands.finish(locked.conn, report.number, report.status, report.values)
            case Needs():
                book.needs(report)
            case CannotLend():
                book.cannot_lend(report.connector)
    connectors = sorted(int(number) for number in row.connectors if number != "0")
    return Standing(
        connectors, book.rows.present, book.rows.unstopped, may_charge, ocpp_id, may_lend
    )


def _note_status(row: StationRow, report: Status) -> None:
    """In 2.0.1 the vendor's code comes in a message of its own, before or after the status."""
    old, state = row.connectors[str(report.connector)], dict[str, str | None]()
    if report.status:
        state = {"status": report.status, "error": report.error}
    kept = old.get("vendor_error") if report.status == "Faulted" else None
    if vendor_error := report.vendor_error or kept:
        state = (state or old) | {"vendor_error": vendor_error}
    row.connectors = row.connectors | {str(report.connector): state or old}


def _connect(locked: LockedSite, row: StationRow, connection: str) -> None:
    """Every station has a first connector, and the wiring may declare more."""
    row.connection, row.changed_s = connection, locked.now_s
    # What it said before it lost touch tells nothing of the cars that are there now.
    row.connectors = {number: {} for number in row.connectors}
    declared = {charger.id for charger in locked.site.chargers}
    for number in range(1, MAX_CONNECTORS + 1):
        if number == 1 or charger_of(row.id, number) in declared:
            _note_connector(row, number)


def _note_connector(row: StationRow, number: int) -> None:
    if str(number) not in row.connectors:
        row.connectors = row.connectors | {str(number): {}}
