"""Polls that were answered without Redis, until the site's next decision takes them."""

from msgspec import structs
from sqlalchemy import Connection, bindparam, case, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from app.model.charging.polls import PollRecord
from app.store.postgres.tables import polls

_NEW = insert(polls)
_SAVE = _NEW.on_conflict_do_update(
    index_elements=["site_id", "charger_id"],
    set_={
        name: case(
            (_NEW.excluded.valid_until_s == 0, func.greatest(polls.c[name], _NEW.excluded[name])),
            else_=_NEW.excluded[name],
        )
        for name in PollRecord.__struct_fields__
    },
    where=polls.c.serial <= _NEW.excluded.serial,
)
_TAKE = (
    delete(polls)
    .where(polls.c.site_id == bindparam("site"))
    .returning(polls.c.charger_id, *polls.c[PollRecord.__struct_fields__])
)


def save(conn: Connection, site_id: str, charger_id: str, record: PollRecord) -> None:
    """Store a poll that Redis could not answer, for the site's next decision."""
    conn.execute(_SAVE, {"site_id": site_id, "charger_id": charger_id, **structs.asdict(record)})


def take(conn: Connection, site_id: str) -> dict[str, PollRecord]:
    """Delete the site's stored polls, and return them by charger."""
    return {name: PollRecord(*values) for name, *values in conn.execute(_TAKE, {"site": site_id})}


def peek(conn: Connection, site_id: str) -> dict[str, PollRecord]:
    """Return the site's stored polls by charger, and leave them stored."""
    query = select(polls.c.charger_id, *polls.c[PollRecord.__struct_fields__])
    rows = conn.execute(query.filter_by(site_id=site_id))
    return {name: PollRecord(*values) for name, *values in rows}
