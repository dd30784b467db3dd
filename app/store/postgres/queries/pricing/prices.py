"""Posted prices on the slot grid, a row per site and UTC day. Writers hold the site's lock."""

from typing import Literal

import numpy as np
from sqlalchemy import Connection, bindparam, delete, exists, select
from sqlalchemy.dialects.postgresql import insert

from app.model.arrays import Floats, Ints
from app.model.pricing.prices import PriceHistory
from app.model.slots import DAY_SLOTS
from app.store.postgres.tables import prices

Kind = Literal["actual", "forecast"]

_DOUBLES = "<f8"
_NO_PRICES = np.full(DAY_SLOTS, np.nan, _DOUBLES).tobytes()
_DAYS = select(prices.c.day, prices.c.actual, prices.c.forecast).where(
    prices.c.site_id == bindparam("site_id"),
    prices.c.day.between(bindparam("first"), bindparam("last")),
)
_NEW = insert(prices)
_UPSERT = _NEW.on_conflict_do_update(
    index_elements=["site_id", "day"],
    set_={"actual": _NEW.excluded.actual, "forecast": _NEW.excluded.forecast},
)


def load(conn: Connection, site_id: str, first_slot: int, end_slot: int) -> PriceHistory:
    first, last = first_slot // DAY_SLOTS, (end_slot - 1) // DAY_SLOTS
    grid = np.full((2, last - first + 1, DAY_SLOTS), np.nan)
    for row in conn.execute(_DAYS, {"site_id": site_id, "first": first, "last": last}):
        grid[0, row.day - first] = np.frombuffer(row.actual, _DOUBLES)
        grid[1, row.day - first] = np.frombuffer(row.forecast, _DOUBLES)
    offset = first * DAY_SLOTS
    actual, forecast = grid.reshape(2, -1)[:, first_slot - offset : end_slot - offset]
    return PriceHistory(first_slot, actual, forecast)


def save(conn: Connection, site_id: str, kind: Kind, slots: Ints, values: Floats) -> Ints:
    """Overwrite the prices of `slots`, which are in order. Return the slots that changed."""
    days, starts = np.unique(slots // DAY_SLOTS, return_index=True)
    span = {"site_id": site_id, "first": int(days[0]), "last": int(days[-1])}
    stored = {row.day: row._asdict() for row in conn.execute(_DAYS, span)}
    changed = np.zeros(len(slots), bool)
    rows = []
    for day, start, end in zip(days.tolist(), starts, [*starts[1:], len(slots)], strict=True):
        row = stored.get(day, {"day": day, "actual": _NO_PRICES, "forecast": _NO_PRICES})
        grid = np.frombuffer(row[kind], _DOUBLES).copy()
        places = slots[start:end] % DAY_SLOTS
        changed[start:end] = grid[places] != values[start:end]
        if changed[start:end].any():
            grid[places] = values[start:end]
            rows.append({**row, "site_id": site_id, kind: grid.tobytes()})
    if rows:
        conn.execute(_UPSERT, rows)
    return slots[changed]


def any_at(conn: Connection, site_id: str) -> bool:
    return bool(conn.scalar(select(exists().where(prices.c.site_id == site_id))))


def prune(conn: Connection, site_id: str, before_day: int) -> None:
    # Rows that a post is writing wait for the next day, so that the two never deadlock.
    here = prices.c.site_id == site_id
    old = select(prices.c.day).where(here, prices.c.day < before_day)
    free = old.with_for_update(skip_locked=True)
    conn.execute(delete(prices).where(here, prices.c.day.in_(free)))
