"""A site's row: its settings, its live checkpoint, and the lock that every write takes."""

import json
from functools import lru_cache
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, bindparam, delete, func, or_, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.grid.grid_limits import Grid
from app.model.site.settings import Site
from app.model.slots import SLOT_S
from app.store.postgres.tables import metadata, shadows, sites


class SiteRow(Struct, frozen=True):
    id: str
    settings: str
    created_s: float
    checkpoint: bytes
    polls: bytes
    summary: bytes
    serial: int
    slot: int
    revision: int
    due_s: float
    shadow_ids: dict[str, int]
    price_posts: int
    error: str | None

    @property
    def site(self) -> Site:
        return parse_settings(self.settings)

    def is_due(self, now_s: float) -> bool:
        return not now_s < self.due_s <= now_s + _MAX_AHEAD_S


class Head(Struct, frozen=True):
    """A site's row without its large values."""

    id: str
    created_s: float
    summary: bytes
    serial: int
    slot: int
    shadow_ids: dict[str, int]
    price_posts: int
    error: str | None


_WITH_GRID = '{"grid":'
_LARGE_SETTINGS_CHARS = 20_000


def dump_settings(site: Site, exclude: set[str] | None = None) -> str:
    """Return the settings as they are stored: with the grid operator's limits, if there are any."""
    settings = site.model_dump_json(exclude=exclude)
    if site.grid == Grid():
        return settings
    return f"{_WITH_GRID}{site.grid.model_dump_json(exclude_defaults=True)},{settings[1:]}"


@lru_cache(maxsize=2048)
def _parse_small(settings: str) -> Site:
    if not settings.startswith(_WITH_GRID):
        return Site.model_validate_json(settings)
    fields = json.loads(settings)
    grid = Grid.model_validate(fields.pop("grid"))
    return Site.model_validate(fields).under(grid)


_parse_large = lru_cache(maxsize=16)(_parse_small.__wrapped__)


def parse_settings(settings: str) -> Site:
    # Two caches, so that old versions of a site with thousands of chargers cannot fill memory.
    return (_parse_small if len(settings) < _LARGE_SETTINGS_CHARS else _parse_large)(settings)


_ROW = select(*sites.c[SiteRow.__struct_fields__])
_HEAD = select(*sites.c[Head.__struct_fields__])
_THIS = sites.c.id == bindparam("site_id")
_READ = _ROW.where(_THIS)
# NO KEY UPDATE excludes other writers, but not rows that refer to this one.
_LOCK = _READ.with_for_update(key_share=True)
_MAX_AHEAD_S = SLOT_S + 60
"""A due time further ahead than this means that the clock was set back."""
_DUE = or_(sites.c.due_s <= bindparam("now_s"), sites.c.due_s > bindparam("far_s"))
_FIRST_DUE = _ROW.where(_DUE).order_by(sites.c.due_s).limit(1)
_CLAIM = _FIRST_DUE.with_for_update(key_share=True, skip_locked=True)
_AWAIT = _FIRST_DUE.with_for_update(key_share=True)
_SERIAL = select(sites.c.serial).where(_THIS)
_UPDATE = update(sites).where(_THIS)


def create(conn: Connection, row: SiteRow) -> bool:
    """Add a site. Return False if the id is taken."""
    values = {name: getattr(row, name) for name in SiteRow.__struct_fields__}
    new = insert(sites).values(values).on_conflict_do_nothing().returning(sites.c.id)
    return conn.scalar(new) is not None


def read(conn: Connection, site_id: str, *, lock: bool = False) -> SiteRow | None:
    row = conn.execute(_LOCK if lock else _READ, {"site_id": site_id}).first()
    return SiteRow(*row) if row else None


def claim_due(conn: Connection, now_s: float, *, wait: bool) -> SiteRow | None:
    """Lock a site that needs a decision. Without `wait`, pass over those that others hold."""
    times = {"now_s": now_s, "far_s": now_s + _MAX_AHEAD_S}
    row = conn.execute(_AWAIT if wait else _CLAIM, times).first()
    return SiteRow(*row) if row else None


def save(conn: Connection, site_id: str, **values: Any) -> None:
    conn.execute(_UPDATE, {"site_id": site_id, **values})


def postpone(conn: Connection, row: SiteRow, due_s: float, error: str) -> None:
    """Note a failed tick, unless another process has decided since."""
    same = (sites.c.id == row.id) & (sites.c.serial == row.serial)
    conn.execute(update(sites).where(same).values(due_s=due_s, error=error))


def delete_all_of(conn: Connection, site_id: str) -> None:
    """Delete a site and all its rows.

    The shadows go first: that waits for one that is at work, which then adds nothing more.
    """
    others = [table for table in metadata.sorted_tables if "site_id" in table.c]
    for table in (shadows, *others):
        conn.execute(delete(table).filter_by(site_id=site_id))
    conn.execute(delete(sites).filter_by(id=site_id))


def next_due_s(conn: Connection) -> float:
    return float(conn.scalar(select(func.min(sites.c.due_s))) or 0)


def heads(conn: Connection, site_ids: tuple[str, ...] | None = None) -> list[Head]:
    query = _HEAD if site_ids is None else _HEAD.where(sites.c.id.in_(site_ids))
    return [Head(*row) for row in conn.execute(query.order_by(sites.c.id))]


def serial(conn: Connection, site_id: str) -> int | None:
    found: int | None = conn.scalar(_SERIAL, {"site_id": site_id})
    return found


def serials(conn: Connection) -> dict[str, int]:
    return {row.id: row.serial for row in conn.execute(select(sites.c.id, sites.c.serial))}
