"""The cars' energy by source, its cost, the saving and the peak, by day, week or month."""

from datetime import date, datetime, time, timedelta
from itertools import pairwise
from typing import Literal
from zoneinfo import ZoneInfo

from msgspec import Struct
from sqlalchemy import Connection

from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.context import Service
from app.service.reports.history.comparison import settled_snapshot
from app.service.running.history.figures import measure
from app.store.postgres.queries.history import ledger, shadows
from app.store.postgres.queries.site import sites

Interval = Literal["day", "week", "month"]
PERIODS: dict[Interval, int] = {"day": 14, "week": 12, "month": 12}


class Period(Struct, frozen=True):
    first_day: date
    energy_kwh: float
    grid_kwh: float | None
    solar_kwh: float | None
    storage_kwh: float | None
    energy_cost: float
    energy_saving: float | None
    peak_kw: float


def history(service: Service, site_id: str, by: Interval) -> list[Period]:
    """Return the latest local periods, oldest first, without those before the site was made."""
    with settled_snapshot(service, site_id) as (conn, head):
        row = sites.read(conn, site_id)
        assert row is not None
        zone, kept = ZoneInfo(row.site.timezone), ledger.first_kept_day(conn, site_id) * DAY_SLOTS
        today = datetime.fromtimestamp(head.slot * SLOT_S, zone).date()
        days = [_first_day(today, by, back) for back in range(PERIODS[by] - 1, -2, -1)]
        created = slot_of(head.created_s)
        edges = [max(_first_slot(day, zone, kept), created) for day in days]
        return [
            _period(conn, head, day, range(start, stop), is_pruned=start < kept)
            for day, (start, stop) in zip(days, pairwise(edges), strict=False)
            if start < stop
        ]


def _first_day(today: date, by: Interval, back: int) -> date:
    """Return the first day of the period that lies `back` periods before today's."""
    if by == "day":
        return today - timedelta(days=back)
    if by == "week":
        return today - timedelta(days=today.weekday(), weeks=back)
    year, month = divmod(12 * today.year + today.month - 1 - back, 12)
    return date(year, month + 1, 1)


def _first_slot(day: date, zone: ZoneInfo, first_kept_slot: int) -> int:
    """Return local midnight; or the nearest UTC one, where only totals by UTC day are left."""
    slot = slot_of(datetime.combine(day, time(0), zone).timestamp())
    return slot if slot >= first_kept_slot else round(slot / DAY_SLOTS) * DAY_SLOTS


def _period(
    conn: Connection, head: sites.Head, day: date, slots: range, *, is_pruned: bool
) -> Period:
    states = shadows.states(conn, (head.id,))
    counted, (live, *_) = measure(conn, head, states, slots.start * SLOT_S, slots.stop * SLOT_S)
    energy_kwh = live.energy_kwh + live.refill_kwh
    money_and_peak = live.energy_cost, live.energy_saving, live.peak_kw
    if is_pruned:
        return Period(day, energy_kwh, None, None, None, *money_and_peak)
    solar_kwh, storage_kwh = ledger.own_sources_kwh(conn, head.id, counted)
    grid_kwh = max(energy_kwh - solar_kwh - storage_kwh, 0)
    return Period(day, energy_kwh, grid_kwh, solar_kwh, storage_kwh, *money_and_peak)
