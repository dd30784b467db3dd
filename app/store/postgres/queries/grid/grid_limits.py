"""The log of grid limits, with what was drawn under each. Writers hold the site's lock."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, insert, or_, select, tuple_, update

from app.model.codec import decode, encode
from app.model.grid.drawn import Drawn
from app.model.grid.grid_limits import GridLimit
from app.store.postgres.tables import grid_limits


class Entry(NamedTuple):
    number: int
    limit: GridLimit
    start_s: float
    end_s: float | None
    """When it was lifted or changed; else its own end, if it has one."""
    drawn: Drawn


def follow(conn: Connection, site_id: str, limits: Sequence[GridLimit], now_s: float) -> None:
    """Bring the log up to date with the site's limits.

    A changed one ends now, and gets a new row.
    """
    new = {
        limit.model_dump_json(exclude_defaults=True): limit
        for limit in limits
        if limit.end_s > now_s
    }
    logged = select(grid_limits.c.number, grid_limits.c.record, grid_limits.c.start_s).where(
        _not_over(site_id, now_s)
    )
    gone = [row for row in conn.execute(logged) if new.pop(row.record, None) is None]
    if never_held := [row.number for row in gone if row.start_s > now_s]:
        conn.execute(delete(grid_limits).where(grid_limits.c.number.in_(never_held)))
    if gone:
        lifted = update(grid_limits).where(grid_limits.c.number.in_([row.number for row in gone]))
        conn.execute(lifted.values(end_s=now_s))
    rows = [
        {
            "site_id": site_id,
            "record": record,
            "start_s": max(limit.start_s, now_s),
            "end_s": limit.end and limit.end_s,
        }
        for record, limit in new.items()
    ]
    if rows:
        conn.execute(insert(grid_limits), rows)


def held(conn: Connection, site_id: str, from_s: float, until_s: float) -> list[Entry]:
    """Return the limits that held at any time in that span."""
    query = select(grid_limits).where(_not_over(site_id, from_s), grid_limits.c.start_s <= until_s)
    return [_entry(row) for row in conn.execute(query)]


def page(
    conn: Connection, site_id: str, span_s: tuple[float, float], after: int | None, count: int
) -> list[Entry]:
    """Return a page of the limits that held in the span, latest first, after entry `after`."""
    query = select(grid_limits).where(
        _not_over(site_id, span_s[0]), grid_limits.c.start_s <= span_s[1]
    )
    if after:
        last_s = conn.scalar(select(grid_limits.c.start_s).filter_by(site_id=site_id, number=after))
        query = query.where(
            tuple_(grid_limits.c.start_s, grid_limits.c.number) < (last_s or 0, after)
        )
    newest = query.order_by(grid_limits.c.start_s.desc(), grid_limits.c.number.desc()).limit(count)
    return [_entry(row) for row in conn.execute(newest)]


def _entry(row: Any) -> Entry:
    drawn = decode(row.drawn, Drawn) if row.drawn else Drawn()
    limit = GridLimit.model_validate_json(row.record)
    return Entry(row.number, limit, row.start_s, row.end_s, drawn)


def set_drawn(conn: Connection, number: int, drawn: Drawn) -> None:
    conn.execute(update(grid_limits).filter_by(number=number).values(drawn=encode(drawn)))


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    conn.execute(
        delete(grid_limits).where(grid_limits.c.site_id == site_id, grid_limits.c.end_s < before_s)
    )


def _not_over(site_id: str, at_s: float) -> Any:
    return (grid_limits.c.site_id == site_id) & or_(
        grid_limits.c.end_s.is_(None), grid_limits.c.end_s > at_s
    )
