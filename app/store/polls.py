"""What chargers have fetched. Redis takes the records; each decision keeps those that it knew."""

from msgspec import Struct, structs
from sqlalchemy import Connection, bindparam, delete
from sqlalchemy.dialects.postgresql import insert

from app.store.tables import polls


class Record(Struct, frozen=True, array_like=True):
    """One charger's latest poll. The Redis script writes these fields in this order."""

    serial: int
    """The decision that it was answered from."""
    power_kw: float
    fallback_kw: float
    valid_until_s: float


class Known(Struct, frozen=True):
    """Kept in the site's row, beside the checkpoint."""

    records: dict[str, Record] = {}
    awaited: tuple[str, ...] = ()
    """Chargers whose next poll may free power for others, or for themselves."""
    redis_since: int | None = None
    """Changes when Redis loses its records. None if Redis gave none."""


_NEW = insert(polls)
_SAVE = _NEW.on_conflict_do_update(
    index_elements=["site_id", "charger_id"],
    set_={name: _NEW.excluded[name] for name in Record.__struct_fields__},
    where=polls.c.serial <= _NEW.excluded.serial,
)
_TAKE = (
    delete(polls)
    .where(polls.c.site_id == bindparam("site"))
    .returning(polls.c.charger_id, *polls.c[Record.__struct_fields__])
)


def save(conn: Connection, site_id: str, charger_id: str, record: Record) -> None:
    """Leave a poll that Redis could not answer for the site's next decision."""
    conn.execute(_SAVE, {"site_id": site_id, "charger_id": charger_id, **structs.asdict(record)})


def take(conn: Connection, site_id: str) -> dict[str, Record]:
    return {name: Record(*values) for name, *values in conn.execute(_TAKE, {"site": site_id})}
