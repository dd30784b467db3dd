"""What every decision does for the grid limits: apply the safe limit, and log the draw."""

from collections.abc import Sequence

from sqlalchemy import Connection

from app.model.grid.drawn import Piece
from app.model.grid.grid_limits import Grid, GridLimit
from app.model.results import Load, Usage
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.live.summary import Summary
from app.store.postgres.queries.grid import dimming, grid_limits

MAX_GAP_SLOTS = 7 * DAY_SLOTS
"""How far back the draw is counted after an outage."""


def as_of(conn: Connection, site_id: str, grid: Grid, now_s: float) -> Grid:
    """Drop expired limits, and add the safe limit if the section 14a input is silent."""
    limits = [limit for limit in grid.limits if not limit.is_over(now_s)]
    row = None if grid.fallback_kw is None else dimming.of_site(conn, site_id)
    if row and row.is_silent(now_s) and row.dimming.safe_limit not in limits:
        limits.append(row.dimming.safe_limit)
    return grid.model_copy(update={"limits": tuple(limits)})


def count_draw(
    conn: Connection, site_id: str, last: Summary, usage: Sequence[Usage], now_s: float
) -> None:
    """Add what was drawn since the last decision to each limit that held in that time."""
    since_s = max(last.at_s, now_s - MAX_GAP_SLOTS * SLOT_S)
    by_slot = {each.slot: each for each in usage}
    for entry in grid_limits.held(conn, site_id, since_s, now_s):
        # A meter's correction of an earlier slot adds energy, and no time.
        pieces = {each.slot: _piece(entry.limit, each, 0, 1) for each in usage}
        for slot in range(slot_of(since_s), -slot_of(-now_s)):
            start_s, end_s = max(since_s, slot * SLOT_S), min(now_s, (slot + 1) * SLOT_S)
            held_s = max(min(end_s, entry.end_s or end_s) - max(start_s, entry.start_s), 0)
            used, share = by_slot.get(slot, Usage(slot, 0, 0)), held_s / (end_s - start_s or 1)
            pieces[slot] = _piece(entry.limit, used, held_s / 3600, share)
        if entry.limit.circuit:
            load = _on_circuit(entry.limit, last.loads)
            pieces = {slot: Piece(p.hours, p.hours * load) for slot, p in pieces.items()}
        grid_limits.set_drawn(conn, entry.number, entry.drawn.plus(pieces))


def _piece(limit: GridLimit, used: Usage, hours: float, share: float) -> Piece:
    """Return `share` of a slot's energy, counting only what the limit's scope covers."""
    if limit.scope == "controllable":
        devices_kwh = used.cars_kwh + max(used.battery_kwh, 0)
        return Piece(hours, share * devices_kwh, share * used.building_kwh)
    import_kwh = used.cars_kwh + used.building_kwh + used.battery_kwh - used.lent_kwh
    return Piece(hours, share * import_kwh)


def _on_circuit(limit: GridLimit, loads: Sequence[Load]) -> float:
    """Return the load on the limit's circuit at the last decision.

    Energy is not recorded by circuit, so that load is assumed to have stayed the same.
    """
    unit = "A" if limit.limit_kw is None else "kW"
    own = (e for e in loads if (e.circuit, e.unit) == (limit.circuit, unit))
    return max((load.burden for load in own if load.phase != "imbalance"), default=0)
