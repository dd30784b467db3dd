"""What each session drew in each slot. Writers hold the site's lock."""

from collections.abc import Iterator, Sequence

import numpy as np
from sqlalchemy import Connection, bindparam, delete, select
from sqlalchemy.dialects.postgresql import insert

from app.model.codec import decode, encode
from app.model.results import Draw
from app.store.postgres.tables import LIVE, draws

_IN_SLOTS = select(draws.c.slot, draws.c.by_session).where(
    draws.c.site_id == bindparam("site"),
    draws.c.run == bindparam("of_run"),
    draws.c.slot.between(bindparam("first"), bindparam("last")),
)
_NEW = insert(draws)
_SAVE = _NEW.on_conflict_do_update(
    index_elements=["site_id", "slot", "run"], set_={"by_session": _NEW.excluded.by_session}
)


def in_slots(
    conn: Connection, site_id: str, slots: range, run: str = LIVE
) -> Iterator[tuple[int, dict[str, float]]]:
    """Yield each slot in which energy was drawn, with the kWh by session id."""
    span = {"site": site_id, "of_run": run, "first": slots.start, "last": slots.stop - 1}
    for slot, stored in conn.execute(_IN_SLOTS, span):
        yield slot, decode(stored, dict[str, float])


def add(conn: Connection, site_id: str, new: Sequence[Draw], run: str = LIVE) -> None:
    if not (slots := {int(draw.slot) for draw in new}):
        return
    by_slot = dict(in_slots(conn, site_id, range(min(slots), max(slots) + 1), run))
    for draw in new:
        by_session_kwh = by_slot.setdefault(draw.slot, {})
        for car in np.flatnonzero(draw.energy_kwh).tolist():
            name = draw.session_ids[car]
            by_session_kwh[name] = by_session_kwh.get(name, 0) + draw.energy_kwh.item(car)
    rows = [
        {"site_id": site_id, "run": run, "slot": s, "by_session": encode(by_slot[s])} for s in slots
    ]
    conn.execute(_SAVE, rows)


def prune(conn: Connection, site_id: str, before_slot: int) -> None:
    conn.execute(delete(draws).where(draws.c.site_id == site_id, draws.c.slot < before_slot))
