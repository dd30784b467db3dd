"""What each run used and achieved: by slot, and summed by day."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, structs
from sqlalchemy import (
    Connection,
    Row,
    Table,
    bindparam,
    delete,
    func,
    select,
    union,
)
from sqlalchemy.dialects.postgresql import insert

from app.model.arrays import Floats
from app.model.results import Session, Usage
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, slot_of
from app.store.postgres.tables import (
    LIVE,
    outcomes,
    retention,
    sites,
    terms,
    totals,
    unsettled,
    usage,
)

SUMS = (
    *("energy_kwh", "unpriced_kwh", "energy_cost", "shortfall_kwh", "delay_s"),
    *("cars", "cars_short", "pauses"),
    *("lent_kwh", "refill_kwh", "storage_cost", "stored_kwh", "price_sum", "priced_slots"),
    "building_cost",
)
PEAKS = ("peak_kw", "demand_cost", "worst_delay_s")
_TERMS = {"timezone", "tariff", "demand_charge_per_kw", "demand_charges"}
_TERMS |= {"demand_window_minutes", "billing_day"}


class Total(Struct, frozen=True):
    """One run's figures for some slots, from `slot` on, that lie in one billing period."""

    run: str
    period_s: float
    slot: int
    energy_kwh: float
    unpriced_kwh: float
    energy_cost: float
    shortfall_kwh: float
    delay_s: float
    cars: int
    cars_short: int
    pauses: int
    lent_kwh: float
    refill_kwh: float
    storage_cost: float
    """What batteries and lending added to `energy_cost`, with their wear."""
    stored_kwh: float
    price_sum: float
    """The sum over the `priced_slots`, for the mean price at which `stored_kwh` counts."""
    priced_slots: float
    building_cost: float
    peak_kw: float
    demand_cost: float
    worst_delay_s: float
    daily_peaks: Sequence[tuple[str, int, float]] | None = None
    """For `demand_charges`: the `hours_key`, a local day, and that day's peak in kW."""


class Used(NamedTuple):
    """A run's `Usage` in each of some slots."""

    cars_kwh: Floats
    building_kwh: Floats
    battery_kwh: Floats
    lent_kwh: Floats
    wear_cost: Floats
    stored_kwh: Floats
    refill_kwh: Floats

    def part(self, within: slice) -> "Used":
        return Used(*(series[within] for series in self))


def _within(table: Table) -> Any:
    here = table.c.site_id == bindparam("site")
    return here & (table.c.slot >= bindparam("start")) & (table.c.slot < bindparam("stop"))


def _span(site_id: str, slots: range) -> dict[str, Any]:
    return {"site": site_id, "start": slots.start, "stop": slots.stop}


_NEW_USAGE = insert(usage)
_ADD_USAGE = _NEW_USAGE.on_conflict_do_update(
    index_elements=["site_id", "slot", "run"],
    set_={name: usage.c[name] + _NEW_USAGE.excluded[name] for name in Used._fields},
)
_NEW_OUTCOME = insert(outcomes)
_ADD_OUTCOME = _NEW_OUTCOME.on_conflict_do_update(
    index_elements=["site_id", "slot", "run", "session_id"],
    set_={name: _NEW_OUTCOME.excluded[name] for name in ("short_kwh", "delay_s", "pauses")},
)
_USAGE = select(*usage.c["run", "slot", *Used._fields]).where(_within(usage))
_OUTCOMES = select(*outcomes.c["run", "slot", "short_kwh", "delay_s", "pauses"]).where(
    _within(outcomes)
)
_BY_PERIOD = (
    select(
        totals.c.run,
        totals.c.period_s,
        func.min(totals.c.slot),
        *(func.sum(totals.c[name]) for name in SUMS),
        *(func.max(totals.c[name]) for name in PEAKS),
        func.jsonb_agg(totals.c.daily_peaks).filter(totals.c.daily_peaks.is_not(None)),
    )
    .where(_within(totals))
    .group_by(totals.c.run, totals.c.period_s)
)


def record(
    conn: Connection,
    site_id: str,
    run: str,
    slots: tuple[int, int],
    used: Sequence[Usage],
    closed: Sequence[Session],
) -> None:
    """Add a run's energy and closed sessions between two slots.

    Mark changed past days unsettled.
    """
    who = {"site_id": site_id, "run": run}
    energy: list[dict[str, Any]] = [
        {**who, **structs.asdict(u), "slot": int(u.slot)}
        for u in used
        if any(structs.astuple(u)[1:])
    ]
    ends: list[dict[str, Any]] = [
        {**who, "slot": slot_of(s.closed_s or 0), "session_id": s.session_id}
        | {"short_kwh": s.short_kwh, "delay_s": s.delay_s, "pauses": int(s.pauses)}
        for s in closed
    ]
    if energy:
        conn.execute(_ADD_USAGE, energy)
    if ends:
        conn.execute(_ADD_OUTCOME, ends)
    before, now = slots
    days = {slot // DAY_SLOTS for slot in (before, *(row["slot"] for row in energy + ends))}
    unsettle(conn, site_id, (day for day in days if day < now // DAY_SLOTS))


def remove_outcome(conn: Connection, site_id: str, run: str, session: Session, now: int) -> None:
    slot = slot_of(session.closed_s or 0)
    this = delete(outcomes).filter_by(site_id=site_id, slot=slot, run=run)
    conn.execute(this.filter_by(session_id=session.session_id))
    if slot // DAY_SLOTS < now // DAY_SLOTS:
        unsettle(conn, site_id, [slot // DAY_SLOTS])


def usage_in(conn: Connection, site_id: str, slots: range) -> dict[str, Used]:
    """Return the usage by run. Looking up a run that used nothing gives zeros."""
    runs = defaultdict[str, Used](lambda: Used(*np.zeros((len(Used._fields), len(slots)))))
    for run, slot, *values in conn.execute(_USAGE, _span(site_id, slots)):
        for series, value in zip(runs[run], values, strict=True):
            series[slot - slots.start] = value
    return runs


def own_sources_kwh(conn: Connection, site_id: str, slots: range) -> tuple[float, float]:
    """Return what the cars got from solar, and from storage. Both serve the building first."""
    cars, building = func.greatest(usage.c.cars_kwh, 0), usage.c.building_kwh
    solar = func.least(cars, func.greatest(-building, 0))
    surplus = usage.c.lent_kwh - usage.c.battery_kwh - func.greatest(building, 0)
    storage = func.least(cars - solar, func.greatest(surplus, 0))
    query = select(func.sum(solar), func.sum(storage)).where(_within(usage), usage.c.run == LIVE)
    solar_kwh, storage_kwh = conn.execute(query, _span(site_id, slots)).one()
    return solar_kwh or 0, storage_kwh or 0


def outcomes_in(conn: Connection, site_id: str, slots: range) -> Sequence[Row[Any]]:
    return conn.execute(_OUTCOMES, _span(site_id, slots)).all()


def terms_in(site: Site) -> str:
    """Return the site's terms: the settings that price energy.

    A change leaves the past as it was.
    """
    return site.model_dump_json(include=_TERMS)


def days_in_use(conn: Connection, site_id: str, slots: range) -> set[int]:
    """Return the UTC days on which any run used energy or closed a session."""
    days = [select(t.c.slot // DAY_SLOTS).where(_within(t)) for t in (usage, outcomes)]
    return set(conn.scalars(union(*days), _span(site_id, slots)))


def set_terms(conn: Connection, site_id: str, slot: int, settings: str) -> None:
    new = insert(terms).values(site_id=site_id, slot=slot, settings=settings)
    conn.execute(
        new.on_conflict_do_update(index_elements=["site_id", "slot"], set_={"settings": settings})
    )


def bring_terms_back(conn: Connection, site_id: str, slot: int) -> None:
    """Make the latest terms hold from `slot` on, after the clock was set back."""
    later = delete(terms).where(terms.c.site_id == site_id, terms.c.slot > slot)
    if rows := conn.execute(later.returning(terms.c.slot, terms.c.settings)).all():
        set_terms(conn, site_id, slot, max(rows).settings)


def terms_of(conn: Connection, site_id: str) -> list[tuple[int, str]]:
    """Return each change of the site's terms with its slot, oldest first."""
    query = select(terms.c.slot, terms.c.settings).where(terms.c.site_id == site_id)
    return [(row.slot, row.settings) for row in conn.execute(query.order_by(terms.c.slot))]


def unsettle(conn: Connection, site_id: str, days: Iterable[int]) -> None:
    """Mark past days whose daily totals must be calculated again."""
    if rows := [{"site_id": site_id, "day": day} for day in days]:
        conn.execute(insert(unsettled), rows)


def unsettle_those_pruned_ahead(conn: Connection) -> None:
    """Mark the sites that a fast clock pruned past today, so that settling corrects them."""
    today = sites.c.slot // DAY_SLOTS
    ahead = select(sites.c.id, today - 1).join(retention, retention.c.site_id == sites.c.id)
    conn.execute(
        insert(unsettled).from_select(["site_id", "day"], ahead.where(retention.c.day > today))
    )


_UNSETTLED_SITES = select(unsettled.c.site_id).distinct()


def unsettled_sites(conn: Connection) -> list[str]:
    return list(conn.scalars(_UNSETTLED_SITES))


def take_unsettled(conn: Connection, site_id: str) -> set[int]:
    taken = delete(unsettled).where(unsettled.c.site_id == site_id).returning(unsettled.c.day)
    return set(conn.scalars(taken))


def replace_totals(conn: Connection, site_id: str, slots: range, new: Sequence[Total]) -> None:
    conn.execute(delete(totals).where(_within(totals)), _span(site_id, slots))
    if new:
        conn.execute(insert(totals), [{"site_id": site_id, **structs.asdict(t)} for t in new])


def totals_in(conn: Connection, site_id: str, slots: range) -> list[Total]:
    """Return the stored totals of whole days, merged into one for each run and billing period."""
    rows = conn.execute(_BY_PERIOD, _span(site_id, slots))
    merged: list[list[Any]] = [[*sums, list(chain(*peaks or ()))] for *sums, peaks in rows]
    return [Total(*fields) for fields in merged]


def created_slot(conn: Connection, site_id: str) -> int:
    return slot_of(conn.scalar(select(sites.c.created_s).where(sites.c.id == site_id)) or 0)


def first_kept_day(conn: Connection, site_id: str) -> int:
    """Return the first UTC day whose figures by slot retention has not deleted."""
    return int(conn.scalar(select(retention.c.day).where(retention.c.site_id == site_id)) or 0)


def prune(conn: Connection, site_id: str, before_day: int) -> None:
    for table in (usage, outcomes):
        old = _span(site_id, range(before_day * DAY_SLOTS))
        conn.execute(delete(table).where(_within(table)), old)
    keep_from(conn, site_id, before_day)


def keep_from(conn: Connection, site_id: str, day: int) -> None:
    new = insert(retention).values(site_id=site_id, day=day)
    conn.execute(new.on_conflict_do_update(index_elements=["site_id"], set_={"day": day}))
