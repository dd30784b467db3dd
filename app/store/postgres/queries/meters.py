"""Meters that the service reads."""

from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, delete, insert, select, update

from app.model.meters import Meter
from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.tables import meters

LEASE_S = 15


class Connected(Struct, frozen=True):
    site_id: str
    id: str
    settings: str
    password: str | None


class MeterRow(Struct, frozen=True):
    id: str
    settings: str
    read_s: float | None
    load_kw: float | None
    error: str | None

    @property
    def meter(self) -> Meter:
        return Meter.model_validate_json(self.settings)


def add(conn: Connection, site_id: str, name: str, meter: Meter, password: str | None) -> None:
    row = {"site_id": site_id, "id": name, "settings": meter.model_dump_json()}
    conn.execute(insert(meters).values(**row, password=password, held_until_s=0))


def remove(conn: Connection, site_id: str, name: str) -> Meter | None:
    gone = delete(meters).filter_by(site_id=site_id, id=name).returning(meters.c.settings)
    settings = conn.scalar(gone)
    return None if settings is None else Meter.model_validate_json(settings)


def of_site(conn: Connection, site_id: str) -> list[MeterRow]:
    query = select(*meters.c[MeterRow.__struct_fields__]).filter_by(site_id=site_id)
    return [MeterRow(*row) for row in conn.execute(query.order_by(meters.c.id))]


def hold(conn: Connection, reader: str) -> set[Connected]:
    """Keep this reader's meters, and take over those whose reader has gone silent."""
    mine = update(meters).where(
        (meters.c.reader == reader) | (meters.c.held_until_s < DATABASE_NOW_S)
    )
    held = mine.values(reader=reader, held_until_s=DATABASE_NOW_S + LEASE_S)
    rows = conn.execute(held.returning(*meters.c[Connected.__struct_fields__]))
    return {Connected(*row) for row in rows}


def save(conn: Connection, site_id: str, name: str, **values: Any) -> None:
    conn.execute(update(meters).filter_by(site_id=site_id, id=name).values(values))
