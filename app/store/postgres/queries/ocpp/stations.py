"""Stations, the processes that hold their sockets, and the identities that were refused."""

from collections.abc import Collection
from typing import Any

from msgspec import Struct, field, structs
from sqlalchemy import Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.events import OFFLINE, ConnectorStatus
from app.model.ocpp.stations import Station, charger_of
from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.tables import processes, stations, unknown_stations

PROCESS_DEAD_S = 15
PROCESS_KEPT_S = 86_400
MAX_UNKNOWN_STATIONS = 50


class StationRow(Struct):
    site_id: str
    id: str
    digest: str
    settings: str
    upstream_password: str | None = None
    connection: str | None = None
    changed_s: float | None = None
    """When it last connected or disconnected."""
    facts: dict[str, Any] = field(default_factory=dict)
    connectors: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each connector's `status`, `error` and `vendor_error`, by its number."""
    label: str | None = None
    cards_version: int = 0

    @property
    def station(self) -> Station:
        return Station.model_validate_json(self.settings)

    @property
    def terms(self) -> tuple[str, str, str | None]:
        """The credentials and settings that a socket was opened under."""
        return self.digest, self.settings, self.upstream_password


class UnknownStation(Struct, frozen=True):
    identity: str
    cause: str
    address: str
    at_s: float


_ROW = select(*stations.c[StationRow.__struct_fields__])


def read(conn: Connection, site_id: str, ids: Collection[str] | None = None) -> list[StationRow]:
    query = _ROW.filter_by(site_id=site_id).order_by(stations.c.id)
    query = query if ids is None else query.where(stations.c.id.in_(ids))
    return [StationRow(*row) for row in conn.execute(query)]


def count(conn: Connection, site_id: str) -> int:
    return conn.scalar(select(func.count()).where(stations.c.site_id == site_id)) or 0


def add(conn: Connection, row: StationRow) -> bool:
    """Add a station. Return False if the id is taken."""
    forget_unknown_station(conn, row.site_id, row.id)
    new = insert(stations).values(structs.asdict(row)).on_conflict_do_nothing()
    return conn.scalar(new.returning(stations.c.id)) is not None


def save(conn: Connection, row: StationRow) -> None:
    this = update(stations).filter_by(site_id=row.site_id, id=row.id)
    conn.execute(this.values(structs.asdict(row)))


def remove(conn: Connection, site_id: str, station_id: str) -> None:
    conn.execute(delete(stations).filter_by(site_id=site_id, id=station_id))


def held_by(conn: Connection, process_id: str) -> dict[str, tuple[tuple[Any, ...], int]]:
    """Return the terms and the cards' version of each of a process's sockets, by connection."""
    names = "connection", "cards_version", "digest", "settings", "upstream_password"
    query = select(*stations.c[names]).where(stations.c.connection.startswith(process_id + " "))
    return {name: (tuple(terms), version) for name, version, *terms in conn.execute(query)}


def cards_changed(conn: Connection, site_id: str) -> None:
    own = update(stations).filter_by(site_id=site_id)
    conn.execute(own.values(cards_version=stations.c.cards_version + 1))


def labels(conn: Connection, site_id: str) -> dict[str, str]:
    """Return the labels that were given, by station id and by charger id."""
    query = select(*stations.c["id", "label", "connectors"]).filter_by(site_id=site_id)
    found = {}
    for station_id, label, connectors in conn.execute(query.where(stations.c.label.is_not(None))):
        numbers = [int(number) for number in connectors if number != "0"] or [1]
        found[station_id] = label
        for number in numbers:
            found[charger_of(station_id, number)] = f"{label}/{number}" if numbers != [1] else label
    return found


def beat(conn: Connection, process_id: str) -> None:
    """Record that a process is alive, and delete those that died long ago."""
    new = insert(processes).values(id=process_id, alive_s=DATABASE_NOW_S)
    conn.execute(new.on_conflict_do_update(index_elements=["id"], set_={"alive_s": DATABASE_NOW_S}))
    conn.execute(delete(processes).where(processes.c.alive_s < DATABASE_NOW_S - PROCESS_KEPT_S))


def end_process(conn: Connection, process_id: str) -> None:
    conn.execute(delete(processes).filter_by(id=process_id))


def live_processes(conn: Connection) -> set[str]:
    return set(
        conn.scalars(
            select(processes.c.id).where(processes.c.alive_s > DATABASE_NOW_S - PROCESS_DEAD_S)
        )
    )


def states(conn: Connection, site_ids: tuple[str, ...] | None) -> list[tuple[Any, ...]]:
    """Return each station's site, connection and connectors."""
    query = select(*stations.c["site_id", "connection", "connectors"])
    query = query if site_ids is None else query.where(stations.c.site_id.in_(site_ids))
    return [tuple(row) for row in conn.execute(query)]


def note_unknown_station(conn: Connection, site_id: str, unknown_station: UnknownStation) -> None:
    values = structs.asdict(unknown_station)
    new = insert(unknown_stations).values(site_id=site_id, **values)
    conn.execute(new.on_conflict_do_update(index_elements=["site_id", "identity"], set_=values))
    here = unknown_stations.c.site_id == site_id
    latest_first = (
        select(unknown_stations.c.identity).where(here).order_by(unknown_stations.c.at_s.desc())
    )
    old = latest_first.offset(MAX_UNKNOWN_STATIONS).with_for_update(skip_locked=True)
    conn.execute(delete(unknown_stations).where(here, unknown_stations.c.identity.in_(old)))


def forget_unknown_station(conn: Connection, site_id: str, identity: str) -> None:
    conn.execute(delete(unknown_stations).filter_by(site_id=site_id, identity=identity))


def unknown_stations_at(conn: Connection, site_id: str) -> list[UnknownStation]:
    query = select(*unknown_stations.c[UnknownStation.__struct_fields__]).filter_by(site_id=site_id)
    return [
        UnknownStation(*row) for row in conn.execute(query.order_by(unknown_stations.c.at_s.desc()))
    ]


def is_online(connection: str | None, processes: set[str]) -> bool:
    return connection is not None and connection.partition(" ")[0] in processes


def statuses(conn: Connection, site_id: str) -> dict[str, ConnectorStatus]:
    """Return each connector's status, by charger id. A fault of the whole station counts on all."""
    query = select(*stations.c["id", "connection", "connectors"]).filter_by(site_id=site_id)
    found, alive = {}, live_processes(conn)
    for station_id, connection, connectors in conn.execute(query):
        whole = connectors.get("0", {})
        for number, own in connectors.items():
            reported = whole if whole.get("status") == "Faulted" else own
            status = reported.get("status", "") if is_online(connection, alive) else OFFLINE
            found[charger_of(station_id, int(number))] = ConnectorStatus(status, error_of(reported))
    return found


def error_of(reported: dict[str, Any]) -> str | None:
    """Return a connector's error with its vendor's code."""
    return ", ".join(filter(None, (reported.get("error"), reported.get("vendor_error")))) or None
