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


class StationState(Struct):
    """A station's state after its reports, from which they are answered."""

    connectors: list[int]
    present: dict[int, TransactionRow]
    """The running transactions, by connector."""
    unstopped: dict[int, TransactionRow]
    """By connector: a transaction whose end was inferred, and whose stop has not come."""
    may_charge: bool = True
    """Whether the last card that was presented may charge."""
    ocpp_id: str | None = None
    """The id of the last transaction that was reported."""
    may_lend: bool = False
    """Whether the driver of the last card has opted in to discharging."""


def apply(
    service: Service, site_id: str, reports: Mapping[str, Sequence[Report]]
) -> dict[str, StationState]:
    """Apply the reports, and return each station's state. A removed station is left out."""
    states, events, must_decide = {}, list[Event](), False
    handlers = []
    with lock_site(service, site_id) as locked:
        unended = transactions.unended(
            locked.conn, site_id, reports.keys(), locked.now_s - RESUMES_S
        )
        for row in stations.read(locked.conn, site_id, reports.keys()):
            handler = Transactions(locked, row, [t for t in unended if t.station_id == row.id])
            before, old_status = structs.astuple(row), (row.connection, row.connectors)
            states[row.id] = _apply_each(locked, row, handler, reports[row.id])
            if structs.astuple(row) != before:
                stations.save(locked.conn, row)
                must_decide |= put_connectors(locked, row)
            events += handler.events
            handlers.append(handler)
            must_decide |= (
                bool(handler.rows.present) and (row.connection, row.connectors) != old_status
            )
            must_decide |= bool(handler.ended) or Refused() in reports[row.id]
        if events or must_decide:
            locked.decide("station", *events)
        for handler in handlers:
            handler.settle_energy()
    return states


def _apply_each(
    locked: LockedSite, row: StationRow, handler: Transactions, reports: Sequence[Report]
) -> StationState:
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
                handler.status(report)
            case Shown():
                may_charge = handler.may_charge(report.tag)
                may_lend = may_charge and handler.may_lend(report.tag)
            case Transaction():
                ocpp_id, may_charge = (
                    handler.reported(report).ocpp_id,
                    handler.may_charge(report.tag),
                )
            case Sampled():
                handler.sampled(report)
            case Stopped():
                handler.stopped(report)
            case Forgotten():
                handler.forgotten(report.ocpp_id)
            case Answered():
                commands.finish(locked.conn, report.number, report.status, report.values)
            case Needs():
                handler.needs(report)
            case CannotLend():
                handler.cannot_lend(report.connector)
    connectors = sorted(int(number) for number in row.connectors if number != "0")
    return StationState(
        connectors, handler.rows.present, handler.rows.unstopped, may_charge, ocpp_id, may_lend
    )


def _note_status(row: StationRow, report: Status) -> None:
    """Store a connector's status. In 2.0.1 the vendor's code comes separately, before or after."""
    old, state = row.connectors[str(report.connector)], dict[str, str | None]()
    if report.status:
        state = {"status": report.status, "error": report.error}
    kept = old.get("vendor_error") if report.status == "Faulted" else None
    if vendor_error := report.vendor_error or kept:
        state = (state or old) | {"vendor_error": vendor_error}
    row.connectors = row.connectors | {str(report.connector): state or old}


def _connect(locked: LockedSite, row: StationRow, connection: str) -> None:
    """Mark a station as connected, with connector 1 and any others that the wiring declares."""
    row.connection, row.changed_s = connection, locked.now_s
    # Statuses from before it went offline say nothing about the cars that are there now.
    row.connectors = {number: {} for number in row.connectors}
    declared = {charger.id for charger in locked.site.chargers}
    for number in range(1, MAX_CONNECTORS + 1):
        if number == 1 or charger_of(row.id, number) in declared:
            _note_connector(row, number)


def _note_connector(row: StationRow, number: int) -> None:
    if str(number) not in row.connectors:
        row.connectors = row.connectors | {str(number): {}}
