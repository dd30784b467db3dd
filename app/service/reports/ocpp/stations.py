"""The state of a site's stations and their connectors, and their logs of frames."""

from collections import Counter, defaultdict

import msgspec
from msgspec import Struct
from redis import RedisError
from sqlalchemy import Connection

from app.control import readout
from app.model.charging.polls import ConnectorOffer, PollBook, PollRecord
from app.model.codec import decode
from app.model.ocpp.stations import charger_of
from app.model.results import Setpoint
from app.service.actions.ocpp.stations import station_row
from app.service.context import Service
from app.service.errors import UnavailableError, no_site
from app.service.live import present
from app.service.live.render import connector_offers
from app.service.reports.charging.session_status import latest_records
from app.store.postgres.database import snapshot
from app.store.postgres.queries.ocpp import stations
from app.store.postgres.queries.ocpp.stations import StationRow, UnknownStation
from app.store.postgres.queries.site import sites
from app.store.redis.frames import LOG_KEEP_S


class Connector(Struct, frozen=True):
    number: int
    charger_id: str
    status: str | None
    error: str | None
    setpoint: Setpoint | None
    offer: ConnectorOffer
    accepted: PollRecord

    @property
    def is_in_step(self) -> bool:
        """Whether it has accepted the latest decision, and no new one is about to follow."""
        offer, accepted = self.offer, self.accepted
        has_power = abs(accepted.power_kw - offer.draw_kw) < 1e-6
        has_fallback = abs(accepted.fallback_kw - offer.share_kw) < 1e-6
        is_current = accepted.valid_until_s == offer.valid_until_s
        return has_power and has_fallback and is_current and not offer.is_awaited


class StationState(Struct, frozen=True):
    row: StationRow
    is_online: bool
    connectors: list[Connector]


def at_site(
    service: Service, site_id: str, station_id: str | None = None
) -> tuple[list[StationState], list[UnknownStation]]:
    """Return the site's stations, or only `station_id`, and the unknown ones that were refused."""
    with snapshot(service.db) as conn:
        if (site := sites.read(conn, site_id)) is None:
            raise no_site(site_id)
        rows = (
            stations.read(conn, site_id)
            if station_id is None
            else [station_row(conn, site_id, station_id)]
        )
        processes, unknown_stations = (
            stations.live_processes(conn),
            stations.unknown_stations_at(conn, site_id),
        )
        records = latest_records(service, conn, site)
    checkpoint, book = present.checkpoint_of(service, site), decode(site.polls, PollBook)
    setpoints = readout.setpoints(site.site, checkpoint)
    offers = connector_offers(site.site, checkpoint, setpoints, book)
    points = {point.charger_id: point for point in setpoints}

    def connector(row: StationRow, number: int) -> Connector:
        name, state = charger_of(row.id, number), row.connectors[str(number)]
        reported = state.get("status"), state.get("error")
        return Connector(number, name, *reported, points.get(name), offers[name], records[name])

    def state(row: StationRow) -> StationState:
        connectors = [connector(row, n) for n in sorted(map(int, row.connectors)) if n]
        return StationState(row, stations.is_online(row.connection, processes), connectors)

    return [state(row) for row in rows], unknown_stations


def labels(service: Service, site_id: str) -> dict[str, str]:
    with service.db.begin() as conn:
        return stations.labels(conn, site_id)


def counts(conn: Connection, site_ids: tuple[str, ...] | None) -> dict[str, Counter[str]]:
    """Count the stations that are `online`, `offline` and `faulted`, by site."""
    found, processes = defaultdict[str, Counter[str]](Counter), stations.live_processes(conn)
    for site_id, connection, connectors in stations.states(conn, site_ids):
        # One that has never connected is still being installed.
        if connectors:
            state = "online" if stations.is_online(connection, processes) else "offline"
            found[site_id][state] += 1
            found[site_id]["faulted"] += is_faulted(connectors)
    return found


def is_faulted(connectors: dict[str, dict[str, str]]) -> bool:
    return any(state.get("status") == "Faulted" for state in connectors.values())


def frames(
    service: Service, site_id: str, station_id: str, *, day: bool
) -> list[tuple[float, str, str]]:
    """Return each frame's time, sender and text, oldest first."""
    with service.db.begin() as conn:
        station_row(conn, site_id, station_id)
        since_s = service.clock.now_s(conn) - LOG_KEEP_S
    try:
        texts = service.live.frames.read(site_id, station_id, "latest")
        if day:
            latest, of_day = set(texts), service.live.frames.read(site_id, station_id, "day")
            texts = [text for text in of_day if text not in latest] + texts
    except RedisError:
        raise UnavailableError("frames", "are kept in Redis, which cannot be reached") from None
    return [frame for frame in map(msgspec.json.decode, texts) if frame[0] >= since_s]
