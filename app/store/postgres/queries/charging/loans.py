"""What each live session lent in each slot. Writers hold the site's lock."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, delete, select
from sqlalchemy.dialects.postgresql import insert

from app.model.results import Draw
from app.model.site.settings import Site
from app.store.postgres.tables import loans


class Loan(NamedTuple):
    session_id: str
    slot: int
    lent_kwh: float
    refill_kwh: float
    wear_cost: float


_NEW = insert(loans)
_ADD = _NEW.on_conflict_do_update(
    index_elements=["site_id", "slot", "session_id"],
    set_={name: loans.c[name] + _NEW.excluded[name] for name in Loan._fields[2:]},
)


def add(conn: Connection, site_id: str, site: Site, lent: Sequence[Draw]) -> None:
    per_kwh = np.array([1, site.refill_per_kwh_lent, site.lending_wear_per_mwh / 1000])
    new = [
        Loan(own.session_ids[car], int(own.slot), *(per_kwh * own.energy_kwh[car]).tolist())
        for own in lent
        for car in np.flatnonzero(own.energy_kwh).tolist()
    ]
    if new:
        conn.execute(_ADD, [{"site_id": site_id, **loan._asdict()} for loan in new])


def in_slots(conn: Connection, site_id: str, slots: range, ids: Collection[str]) -> list[Loan]:
    """Return the loans of those sessions."""
    query = select(*loans.c[Loan._fields]).filter_by(site_id=site_id)
    rows = conn.execute(query.where(loans.c.slot.between(slots.start, slots.stop - 1)))
    return [Loan(*row) for row in rows if row.session_id in ids]


def prune(conn: Connection, site_id: str, before_slot: int) -> None:
    conn.execute(delete(loans).where(loans.c.site_id == site_id, loans.c.slot < before_slot))
