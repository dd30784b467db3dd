"""What each session's energy cost, and what it would have cost at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from app.control import billing
from app.model.arrays import Floats
from app.model.results import Session
from app.model.slots import SLOT_S, slot_of
from app.service.context import Service
from app.service.running.daily_totals import priced_pieces
from app.store.postgres.database import snapshot
from app.store.postgres.queries import draws, ledger
from app.store.postgres.tables import LIVE


class Cost(NamedTuple):
    cost: float
    """Of its energy. A demand charge is the whole site's, and is not shared out."""
    saving: float
    """Against the same energy at full power from arrival."""


def of_sessions(
    conn: Connection, site_id: str, sessions: Sequence[Session], now_s: float
) -> dict[str, Cost]:
    """By session id. A session has none if it drew energy that is not on record by slot."""
    if not sessions:
        return {}
    # A correction at the instant of arrival is booked just before it.
    first = min(slot_of(session.arrival_s) for session in sessions) - 1
    last = max(slot_of(max(s.closed_s or now_s, s.arrival_s)) for s in sessions)
    slots = range(first, last + 1)
    per_kwh = _price_per_kwh(conn, site_id, slots)
    drawn, costs = _drawn(conn, site_id, slots, per_kwh), {}
    for session in sessions:
        energy_kwh, cost = drawn.get(session.session_id, (0, 0))
        if abs(energy_kwh - session.delivered_kwh) < 0.01:
            costs[session.session_id] = Cost(cost, _at_once(session, per_kwh, first) - cost)
    return costs


def now(service: Service, site_id: str, sessions: Sequence[Session]) -> dict[str, Cost]:
    with snapshot(service.db) as conn:
        return of_sessions(conn, site_id, sessions, service.clock.now_s(conn))


def drawn_in(conn: Connection, site_id: str, slots: range) -> dict[str, tuple[float, float]]:
    """Each session's kWh within the slots, and their cost."""
    return _drawn(conn, site_id, slots, _price_per_kwh(conn, site_id, slots))


def _drawn(
    conn: Connection, site_id: str, slots: range, per_kwh: Floats
) -> dict[str, tuple[float, float]]:
    drawn: dict[str, tuple[float, float]] = {}
    for slot, by_session in draws.in_slots(conn, site_id, slots):
        price = per_kwh.item(slot - slots.start)
        for name, kwh in by_session.items():
            energy_kwh, cost = drawn.get(name, (0, 0))
            drawn[name] = energy_kwh + kwh, cost + kwh * price
    return drawn


def _price_per_kwh(conn: Connection, site_id: str, slots: range) -> Floats:
    """By slot: what the cars together paid for a kWh, solar included. Zero where none is known."""
    cars_kwh, building_kwh = used = np.zeros((2, len(slots)))
    for run, slot, *energy_kwh in ledger.usage_in(conn, site_id, slots):
        if run == LIVE:
            used[:, slot - slots.start] = energy_kwh
    cars_kwh[np.abs(cars_kwh) < 1e-9] = 1e-9
    cost = np.zeros(len(slots))
    for *_, piece, (price, export) in priced_pieces(conn, site_id, slots):
        part = slice(piece.start - slots.start, piece.stop - slots.start)
        cost[part] = billing.energy_cost(
            cars_kwh[part], building_kwh[part], np.nan_to_num(price), export
        )
    per_kwh: Floats = cost / cars_kwh
    return per_kwh


def _at_once(session: Session, per_kwh: Floats, first_slot: int) -> float:
    power_kw = session.highest_kw or session.max_power_kw
    end_s = session.arrival_s + 3600 * session.delivered_kwh / power_kw
    slots = np.arange(slot_of(session.arrival_s), slot_of(end_s) + 1)
    seconds = np.diff(np.clip(np.append(slots, slots[-1] + 1) * SLOT_S, session.arrival_s, end_s))
    return float(per_kwh.take(slots - first_slot, mode="clip") @ seconds * power_kw / 3600)
