"""Stations' transactions. Writers hold the site's lock."""

from collections.abc import Collection

from msgspec import Struct, structs
from sqlalchemy import Connection, delete, insert, select, update

from app.store.postgres.tables import transactions


class TransactionRow(Struct, kw_only=True):
    number: int = 0
    site_id: str
    station_id: str
    connector: int | None = None
    ocpp_id: str | None = None
    fingerprint: str | None = None
    driver_id: str | None = None
    has_car: bool = False
    has_start: bool = False
    """Whether its start was reported. If not, `start_s` is when it was first heard of."""
    start_s: float
    start_kwh: float | None = None
    end_s: float | None = None
    """When it stopped, or its connector was found free."""
    end_kwh: float | None = None
    session_id: str | None = None

    def total_kwh(self, register_kwh: float) -> float:
        """Some registers count for life and some from each start, whatever the start said."""
        if self.start_kwh is None or register_kwh < self.start_kwh - 0.002:
            return register_kwh
        return max(register_kwh - self.start_kwh, 0)


def unended(conn: Connection, site_id: str, station_ids: Collection[str]) -> list[TransactionRow]:
    query = select(transactions).filter_by(site_id=site_id, end_s=None)
    query = query.where(transactions.c.station_id.in_(station_ids)).order_by("number")
    return [TransactionRow(**row._asdict()) for row in conn.execute(query)]


def latest(conn: Connection, site_id: str, station_id: str, **known: str) -> TransactionRow | None:
    query = select(transactions).filter_by(site_id=site_id, station_id=station_id, **known)
    row = conn.execute(query.order_by(transactions.c.number.desc()).limit(1)).first()
    return TransactionRow(**row._asdict()) if row else None


def save(conn: Connection, row: TransactionRow) -> None:
    """A new row gets its number."""
    values = {name: value for name, value in structs.asdict(row).items() if name != "number"}
    if row.number:
        conn.execute(update(transactions).filter_by(number=row.number).values(values))
    else:
        new = insert(transactions).values(values).returning(transactions.c.number)
        row.number = conn.execute(new).scalar_one()


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    old = delete(transactions).filter_by(site_id=site_id)
    conn.execute(old.where(transactions.c.end_s < before_s))
