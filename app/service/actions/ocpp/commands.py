"""Commands to stations: checking and recording them, and the automatic stop in an overload."""

from msgspec import structs
from sqlalchemy import Connection

from app.model.errors import InputError
from app.model.ocpp.commands import Command, why_protected
from app.model.ocpp.stations import CARD_LENGTHS
from app.service.actions.ocpp.stations import station_row
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.logs import log
from app.store.postgres.queries.drivers import cards, drivers
from app.store.postgres.queries.ocpp import commands, stations, transactions
from app.store.postgres.queries.ocpp.commands import CommandRow
from app.store.postgres.queries.ocpp.stations import StationRow
from app.store.postgres.queries.site import sites

SERVICE = "the service, against an overload"
"""The sender of a stop that the site's settings allow."""
STOP_AGAIN_S = 120
"""The least time between two automatic stops of one connector."""

RECENT_STOPS = 10
"""How many of a station's automatic stops are searched for the last one of a connector."""


def submit(service: Service, site_id: str, station_id: str, command: Command, sender: str) -> int:
    """Record a command for the station's process to send, and return its number."""
    with service.db.begin() as conn:
        row = station_row(conn, site_id, station_id)
        if not stations.is_online(row.connection, stations.live_processes(conn)):
            raise ConflictError("station_id", "the station is offline")
        command, now_s = _completed(conn, row, command), service.clock.now_s(conn)
        number = commands.add(conn, site_id, station_id, command, sender, now_s)
    log.info("command", site=site_id, station=station_id, command=command.name, by=sender)
    return number


def latest(
    service: Service, site_id: str, station_id: str, limit: int, **known: int
) -> list[CommandRow]:
    with service.db.begin() as conn:
        station_row(conn, site_id, station_id)
        return commands.latest(conn, site_id, limit, station_id=station_id, **known)


def stop_against_overload(service: Service, site_id: str, charger_id: str) -> None:
    """Stop a connector's transaction, unless that was tried a moment ago."""
    station_id, _, connector = charger_id.rpartition("/")
    with service.db.begin() as conn:
        since_s = service.clock.now_s(conn) - STOP_AGAIN_S
        tries = commands.latest(conn, site_id, RECENT_STOPS, station_id=station_id, sender=SERVICE)
    if not any(own.at_s > since_s and own.command.connector == int(connector) for own in tries):
        submit(
            service, site_id, station_id, Command(name="stop", connector=int(connector)), SERVICE
        )


def _completed(conn: Connection, row: StationRow, command: Command) -> Command:
    """Check a command against its station, and fill in what it leaves out."""
    numbers = [int(number) for number in row.connectors if number != "0"]
    if command.connector is not None and command.connector not in numbers:
        raise InputError(
            "connector", f"the station has only {', '.join(map(str, sorted(numbers)))}"
        )
    if command.name in ("start", "stop", "unlock") and command.connector is None:
        if len(numbers) != 1:
            raise InputError("connector", "is needed, since the station has several")
        command = structs.replace(command, connector=numbers[0])
    if command.key:
        _check_key(row, command, command.key)
    if command.name == "start" and command.driver_id:
        _check_card(conn, row, command.driver_id)
    if command.name == "stop":
        running = transactions.unended(conn, row.site_id, [row.id])
        ids = [own.ocpp_id for own in running if own.connector == command.connector and own.ocpp_id]
        if not ids:
            raise ConflictError("connector", "has no transaction whose id we know")
        return structs.replace(command, ocpp_id=ids[-1])
    return command


def _check_key(row: StationRow, command: Command, key: str) -> None:
    if command.name == "set_configuration" and (cause := why_protected(key)):
        raise InputError("key", f"is protected: {cause}")
    if row.facts.get("protocol") in ("ocpp2.0.1", "ocpp2.1") and "." not in key.strip("."):
        raise InputError("key", "must be Component.Variable for an OCPP 2.0.1 or 2.1 station")


def _check_card(conn: Connection, row: StationRow, card: str) -> None:
    if len(card) > (max_length := CARD_LENGTHS[row.facts["protocol"]]):
        raise InputError(
            "driver_id", f"is longer than the {max_length} characters that the station takes"
        )
    site, driver_id = sites.read(conn, row.site_id), cards.driver_of(conn, row.site_id, card)
    only_listed = bool(site and site.site.only_listed_drivers)
    if not drivers.may_charge(conn, row.site_id, driver_id, only_listed=only_listed):
        raise ConflictError("driver_id", "this card may not charge")
