"""What each session's energy cost, and what it saved."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from app.control import billing
from app.model.arrays import Floats
from app.model.pricing.saving import UNCONTROLLED, Costs, saving_of
from app.model.results import Session
from app.model.slots import SLOT_S, slot_of
from app.service.context import Service
from app.service.running.history.daily_totals import priced_pieces
from app.service.running.history.figures import NEGLIGIBLE_KWH
from app.store.postgres.database import snapshot
from app.store.postgres.queries.charging import draws, loans
from app.store.postgres.queries.history import ledger
from app.store.postgres.tables import LIVE

ON_RECORD_WITHIN_KWH = 0.01
"""How closely a session's draws by slot must add up to its energy, for it to have a cost."""
_TINY_KWH = 1e-9
"""Keeps a division by an energy away from zero."""

Lot = tuple[float, float]
"""A price per kWh, and the kWh drawn at that price."""


class Credit(NamedTuple):
    """What a session is owed for lending."""

    lent_kwh: float = 0
    refill_kwh: float = 0
    refill_cost: float = 0
    wear_cost: float = 0

    @property
    def total(self) -> float:
        return self.refill_cost + self.wear_cost


class Cost(NamedTuple):
    cost: float
    """The cost of its energy. A demand charge is the whole site's, and is not included."""
    saving: float
    """Its part of the site's saving on energy."""
    credit: Credit = Credit()


def of_sessions(
    conn: Connection, site_id: str, sessions: Sequence[Session], now_s: float
) -> dict[str, Cost]:
    """Return the costs by session id, except for sessions whose energy is not all on record."""
    if not sessions:
        return {}
    slots = _span(sessions, now_s)
    owed = credits(conn, site_id, sessions, slots, now_s)
    per_kwh = _price_per_kwh(conn, site_id, slots)
    drawn, costs = _drawn(conn, site_id, slots, per_kwh), {}
    uncontrolled_draws = drawn_in(conn, site_id, slots, UNCONTROLLED)
    for session in sessions:
        energy_kwh, cost = drawn.get(session.session_id, (0, 0))
        if abs(energy_kwh - session.delivered_kwh) < ON_RECORD_WITHIN_KWH:
            credit = owed.get(session.session_id, Credit())
            own = Costs(max(energy_kwh - credit.refill_kwh, 0), cost - credit.refill_cost)
            uncontrolled = Costs(*uncontrolled_draws.get(session.session_id, (0, 0)))
            if uncontrolled.energy_kwh < NEGLIGIBLE_KWH:
                uncontrolled = Costs(
                    own.energy_kwh, _uncontrolled_cost(session, per_kwh, slots.start)
                )
            costs[session.session_id] = Cost(cost, saving_of(own, uncontrolled).saving or 0, credit)
    return costs


def _span(sessions: Sequence[Session], now_s: float) -> range:
    # A correction at the instant of arrival is booked just before it.
    first = min(slot_of(session.arrival_s) for session in sessions) - 1
    last = max(slot_of(max(s.closed_s or now_s, s.arrival_s)) for s in sessions)
    return range(first, last + 1)


def credits(
    conn: Connection, site_id: str, sessions: Sequence[Session], slots: range, now_s: float
) -> dict[str, Credit]:
    """Return what each session is owed for lending within the slots, by session id.

    The refill counts as the most expensive energy of the whole stay, which the car would otherwise
    not have bought. Any refill that it has not had counts at the price of the time when it lent.
    """
    by_id = {session.session_id: session for session in sessions}
    if not (within := loans.in_slots(conn, site_id, slots, by_id)):
        return {}
    lenders = {loan.session_id: by_id[loan.session_id] for loan in within}
    stays = _span(list(lenders.values()), now_s)
    stays = range(min(stays.start, slots.start), max(stays.stop, *(own.slot + 1 for own in within)))
    per_kwh = dict(zip(stays, _price_per_kwh(conn, site_id, stays).tolist(), strict=True))
    drawn, refills = defaultdict[str, list[Lot]](list), defaultdict[str, list[Lot]](list)
    for slot, by_session in draws.in_slots(conn, site_id, stays):
        for name in by_session.keys() & lenders.keys():
            drawn[name].append((per_kwh[slot], by_session[name]))
    for loan in loans.in_slots(conn, site_id, stays, lenders):
        refills[loan.session_id].append((per_kwh[loan.slot], loan.refill_kwh))
    prices = {name: _refill_per_kwh(drawn[name], refills[name]) for name in lenders}
    sums = defaultdict[str, Floats](lambda: np.zeros(len(Credit._fields)))
    for name, _, lent_kwh, refill_kwh, wear_cost in within:
        sums[name] += lent_kwh, refill_kwh, refill_kwh * prices[name], wear_cost
    return {name: Credit(*own.tolist()) for name, own in sums.items()}


def _refill_per_kwh(drawn: list[Lot], refills: list[Lot]) -> float:
    left_kwh = refill_kwh = sum(kwh for _, kwh in refills)
    cost = 0.0
    for per_kwh, kwh in (*sorted(drawn, reverse=True), *sorted(refills, reverse=True)):
        taken_kwh = min(max(kwh, 0), left_kwh)
        cost, left_kwh = cost + taken_kwh * per_kwh, left_kwh - taken_kwh
    return max(cost / refill_kwh, 0) if refill_kwh > _TINY_KWH else 0


def now(service: Service, site_id: str, sessions: Sequence[Session]) -> dict[str, Cost]:
    """Return the sessions' costs so far, as `of_sessions` does, in a transaction of its own."""
    with snapshot(service.db) as conn:
        return of_sessions(conn, site_id, sessions, service.clock.now_s(conn))


def drawn_in(
    conn: Connection, site_id: str, slots: range, run: str = LIVE
) -> dict[str, tuple[float, float]]:
    """Return each session's kWh within the slots, and their cost."""
    return _drawn(conn, site_id, slots, _price_per_kwh(conn, site_id, slots, run), run)


def _drawn(
    conn: Connection, site_id: str, slots: range, per_kwh: Floats, run: str = LIVE
) -> dict[str, tuple[float, float]]:
    drawn: dict[str, tuple[float, float]] = {}
    for slot, by_session in draws.in_slots(conn, site_id, slots, run):
        price = per_kwh.item(slot - slots.start)
        for name, kwh in by_session.items():
            energy_kwh, cost = drawn.get(name, (0, 0))
            drawn[name] = energy_kwh + kwh, cost + kwh * price
    return drawn


def _price_per_kwh(conn: Connection, site_id: str, slots: range, run: str = LIVE) -> Floats:
    """Return what the cars paid for a kWh in each slot, solar included; zero where unknown."""
    cars_kwh, building_kwh, *_ = ledger.usage_in(conn, site_id, slots)[run]
    cars_kwh[np.abs(cars_kwh) < _TINY_KWH] = _TINY_KWH
    cost = np.zeros(len(slots))
    for *_, piece, (price, export) in priced_pieces(conn, site_id, slots):
        part = slice(piece.start - slots.start, piece.stop - slots.start)
        cost[part] = billing.energy_cost(
            cars_kwh[part], building_kwh[part], np.nan_to_num(price), export
        )
    per_kwh: Floats = cost / cars_kwh
    return per_kwh


def _uncontrolled_cost(session: Session, per_kwh: Floats, first_slot: int) -> float:
    """Return the cost at full power from arrival, for a session that greedy has no record of."""
    power_kw = session.highest_kw or session.max_power_kw
    end_s = session.arrival_s + 3600 * max(session.delivered_kwh - session.refill_kwh, 0) / power_kw
    slots = np.arange(slot_of(session.arrival_s), slot_of(end_s) + 1)
    seconds = np.diff(np.clip(np.append(slots, slots[-1] + 1) * SLOT_S, session.arrival_s, end_s))
    return float(per_kwh.take(slots - first_slot, mode="clip") @ seconds * power_kw / 3600)
