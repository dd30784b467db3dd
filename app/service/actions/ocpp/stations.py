"""Stations: adding, changing and removing them, and who may connect as one."""

import hashlib
import hmac
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection

from app.model.events import ConnectorRating, Departure
from app.model.ocpp.stations import Station, can_discharge_fact, charger_of
from app.model.site.wiring import watts_per_amp
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError, UnknownKeyError
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.ocpp import stations, transactions
from app.store.postgres.queries.ocpp.stations import StationRow, UnknownStation
from app.store.postgres.queries.site import changes, sites

MAX_STATIONS = 10_000
_LETTERS = "abcdefghijkmnpqrstuvwxyzABCDEFGHJKLMNPQRSTUVWXYZ23456789"


def _new_password() -> str:
    """Return 20 characters that are hard to mistype, and that no charger takes for hex digits."""
    return "dk" + "".join(secrets.choice(_LETTERS) for _ in range(18))


def _digest(password: bytes) -> str:
    # A fast hash will do: the passwords that we make are over 100 random bits.
    return hashlib.sha256(password).hexdigest()


def _slow_digest(password: bytes, salt: str) -> str:
    """Hash a password that a person chose, and that may therefore be guessable."""
    return f"{salt}${hashlib.scrypt(password, salt=salt.encode(), n=2**14, r=8, p=1).hex()}"


def _credentials(chosen: str | None) -> tuple[str, str]:
    """Return the password and its digest."""
    if chosen:
        return chosen, _slow_digest(chosen.encode(), secrets.token_hex(8))
    password = _new_password()
    return password, _digest(password.encode())


class New(NamedTuple):
    id: str
    station: Station
    label: str | None = None
    password: str | None = None
    upstream_password: str | None = None


def create(service: Service, site_id: str, added: Sequence[New]) -> list[str]:
    """Add all the stations or none. Return their passwords, which are not stored."""
    credentials = [_credentials(new.password) for new in added]
    with lock_site(service, site_id) as locked:
        if stations.count(locked.conn, site_id) + len(added) > MAX_STATIONS:
            raise ConflictError("site", f"has {MAX_STATIONS:,} stations, which is the limit")
        for new, (_, digest) in zip(added, credentials, strict=True):
            settings = new.station.model_dump_json()
            row = StationRow(
                site_id, new.id, digest, settings, new.upstream_password, label=new.label
            )
            if not stations.add(locked.conn, row):
                raise ConflictError("id", f"there is a station {new.id!r} already")
            changes.record(locked.conn, site_id, f"station {new.id}", None, _logged(row))
    for new in added:
        log.info("station added", site=site_id, station=new.id)
    return [password for password, _ in credentials]


def _logged(row: StationRow) -> dict[str, Any]:
    own = {"label": row.label, "password": row.digest, "upstream_password": row.upstream_password}
    return row.station.model_dump(mode="json") | own


def _save(locked: LockedSite, row: StationRow) -> None:
    old = station_row(locked.conn, row.site_id, row.id)
    changes.record(locked.conn, row.site_id, f"station {row.id}", _logged(old), _logged(row))
    stations.save(locked.conn, row)


def change(service: Service, site_id: str, station_id: str, patch: dict[str, Any]) -> None:
    """Change a station's settings. Null restores a default.

    The station is disconnected, so that it reconnects under the new settings.
    """
    with lock_site(service, site_id) as locked:
        row = station_row(locked.conn, site_id, station_id)
        if "upstream_url" in patch:  # a password goes only to the address that it was given for
            row.upstream_password = None
        row.upstream_password = patch.pop("upstream_password", row.upstream_password)
        row.label = patch.pop("label", row.label)
        settings = row.station.model_dump() | patch
        settings = {name: value for name, value in settings.items() if value is not None}
        if (station := Station.model_validate(settings)) != row.station:
            row.settings = station.model_dump_json()
        _save(locked, row)
        if put_connectors(locked, row):
            locked.decide("settings")


def replace_password(service: Service, site_id: str, station_id: str, chosen: str | None) -> str:
    password, digest = _credentials(chosen)
    with lock_site(service, site_id) as locked:
        row = station_row(locked.conn, site_id, station_id)
        row.digest = digest
        _save(locked, row)
    log.info("station's password replaced", site=site_id, station=station_id)
    return password


def remove(service: Service, site_id: str, station_id: str) -> None:
    """Remove a station. Its sessions end, and no capacity is reserved for it any more."""
    with lock_site(service, site_id) as locked:
        row = station_row(locked.conn, site_id, station_id)
        stations.remove(locked.conn, site_id, station_id)
        changes.record(locked.conn, site_id, f"station {station_id}", _logged(row), None)
        for transaction in transactions.unended(locked.conn, site_id, [station_id]):
            transaction.end_s = locked.now_s
            transactions.save(locked.conn, transaction)
        gone, cars = connectors_of(row).keys(), locked.checkpoint.cars
        locked.set_connectors(
            {name: rating for name, rating in locked.connectors.items() if name not in gone}
        )
        sessions = zip(cars.session_id, cars.charger_id, strict=True)
        departures = [Departure(name) for name, charger_id in sessions if charger_id in gone]
        locked.decide("settings", *departures)
    log.info("station removed", site=site_id, station=station_id)


def connectors_of(row: StationRow) -> dict[str, ConnectorRating]:
    """Return the ratings of a station's connectors by its own settings, by charger id."""
    station = row.station
    kw_per_a = watts_per_amp(station.voltage_v, station.phases, neutral=True) / 1000
    # A back end would bill the refill, and know nothing of the loan.
    may_lend = row.facts.get("protocol") == "ocpp2.1" and not (
        station.upstream_url or station.skip_setup
    )

    def rating(number: int) -> ConnectorRating:
        can_discharge = may_lend and bool(row.facts.get(can_discharge_fact(number)))
        return ConnectorRating(kw_per_a, station.phases, station.max_current_a, can_discharge)

    return {
        charger_of(row.id, number): rating(number) for number in map(int, row.connectors) if number
    }


def put_connectors(locked: LockedSite, row: StationRow) -> bool:
    """Give the site a station's connectors. Return whether any is new or has changed."""
    connectors = locked.connectors | connectors_of(row)
    if is_changed := connectors != locked.connectors:
        locked.set_connectors(connectors)
    return is_changed


def station_row(conn: Connection, site_id: str, station_id: str) -> StationRow:
    """Return the station, or raise that there is none."""
    for row in stations.read(conn, site_id, [station_id]):
        return row
    raise NotFoundError("station_id", f"there is no station {station_id!r}")


def admit(
    service: Service, site_id: str, identity: str, credentials: bytes | None, address: str
) -> StationRow:
    """Authenticate a connecting station by `user:password`, and return its row.

    A refusal is recorded for the site's operator.
    """
    with service.db.begin() as conn:
        rows = stations.read(conn, site_id, [identity])
    cause = _refusal(rows[0] if rows else None, credentials)  # slow, so no connection is held
    with service.db.begin() as conn:
        if cause is None:
            stations.forget_unknown_station(conn, site_id, identity)
            return rows[0]
        if sites.serial(conn, site_id) is not None:
            unknown_station = UnknownStation(identity, cause, address, service.clock.now_s(conn))
            stations.note_unknown_station(conn, site_id, unknown_station)
    raise UnknownKeyError("Authorization", "this identity or its password is not known")


def _refusal(row: StationRow | None, credentials: bytes | None) -> str | None:
    """Return why the station may not connect, or None if it may."""
    if row is None:
        return "unknown_identity"
    if not row.station.needs_password:
        return None
    if credentials is None:
        return "no_password"
    user = row.id.encode() + b":"
    if not credentials.startswith(user):
        return "wrong_user"
    password, salt = credentials.removeprefix(user), row.digest.rpartition("$")[0]
    digest = _slow_digest(password, salt) if salt else _digest(password)
    is_right = hmac.compare_digest(digest, row.digest)
    return None if is_right else "wrong_password"
