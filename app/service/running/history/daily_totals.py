"""Prices each run's usage, sums it into daily totals, and deletes what is past retention."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection, Row

from app.control import billing
from app.forecast.tariff import export_prices, retail_prices
from app.model.arrays import Floats
from app.model.codec import decode
from app.model.grid.grid_limits import LOG_DAYS
from app.model.results import SHORT_KWH
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.clock import really_before_s
from app.service.context import Service
from app.service.live.summary import Summary
from app.store.postgres import database
from app.store.postgres.queries import alarms
from app.store.postgres.queries.charging import decisions, draws, loans, sessions
from app.store.postgres.queries.drivers import cards, drivers
from app.store.postgres.queries.grid import grid_limits
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.ocpp import commands, transactions
from app.store.postgres.queries.pricing import prices
from app.store.postgres.queries.site import sites


def tally(conn: Connection, site_id: str, slots: range) -> list[ledger.Total]:
    """Return each run's totals, from the figures kept by slot. Meant for a day or two."""
    if not slots:
        return []
    used = ledger.usage_in(conn, site_id, slots)
    closed = ledger.outcomes_in(conn, site_id, slots)
    if not used and not closed:
        return []
    runs = {run: used[run] for run in {*used, *(row.run for row in closed)}}
    totals, created = [], ledger.created_slot(conn, site_id)
    for site, period_s, piece, rates in priced_pieces(conn, site_id, slots):
        part = slice(piece.start - slots.start, piece.stop - slots.start)
        known = rates[0, max(created - piece.start, 0) :]
        known = known[~np.isnan(known)]
        for run, energy in runs.items():
            ends = [row for row in closed if row.run == run and row.slot in piece]
            total = _total(site, run, period_s, piece.start, energy.part(part), rates, ends)
            totals.append(replace(total, price_sum=float(known.sum()), priced_slots=len(known)))
    return totals


def priced_pieces(
    conn: Connection, site_id: str, slots: range
) -> Iterator[tuple[Site, float, range, Floats]]:
    """Split the slots into pieces with one set of terms, and yield each with its prices.

    An item is the terms, the start of the billing period, the slots, and two rows of prices: what
    import costs, NaN where unknown, and what export earns.
    """
    history = prices.load(conn, site_id, slots.start, slots.stop)
    posted = np.where(np.isnan(history.actual), history.forecast, history.actual)
    for site, period_s, piece in _pieces(ledger.terms_of(conn, site_id), slots):
        own = posted[piece.start - slots.start : piece.stop - slots.start]
        yield (
            site,
            period_s,
            piece,
            np.array([retail_prices(site, piece.start, own), export_prices(site, own)]),
        )


def _pieces(changes: list[tuple[int, str]], slots: range) -> Iterator[tuple[Site, float, range]]:
    """Split the slots at each UTC midnight, change of terms and start of a billing period."""
    since = [slot for slot, _ in changes]
    start = slots.start
    while start < slots.stop:
        index = bisect_right(since, start)
        site = sites.parse_settings(changes[index - 1][1])
        stop = min(slots.stop, (start // DAY_SLOTS + 1) * DAY_SLOTS, *since[index : index + 1])
        last_period_s = billing.period_start_s(site, (stop - 1) * SLOT_S)
        if last_period_s > start * SLOT_S:
            stop = slot_of(last_period_s)
        yield site, billing.period_start_s(site, start * SLOT_S), range(start, stop)
        start = stop


def _total(
    site: Site,
    run: str,
    period_s: float,
    slot: int,
    used: ledger.Used,
    rates: Floats,
    ends: Sequence[Row[Any]],
) -> ledger.Total:
    cars_kwh, building_kwh = used.cars_kwh, used.building_kwh
    price, export = rates
    unpriced = np.isnan(price)
    price = np.where(unpriced, 0, price)
    cost = billing.energy_cost(cars_kwh, building_kwh, price, export)
    storage_kwh, load_kwh = used.battery_kwh - used.lent_kwh, cars_kwh + building_kwh
    storage_cost = billing.storage_cost(storage_kwh, load_kwh, price, export) + used.wear_cost
    grid_kwh = load_kwh + storage_kwh
    peak_kw = float(billing.peak_kw(site, slot, grid_kwh))
    slots = slot + np.arange(len(cars_kwh))
    daily_peaks = [
        (charge.hours_key, day, kw)
        for charge in site.demand_charges
        for day, kw in billing.daily_peaks(site, charge, slots, grid_kwh).items()
    ]
    return ledger.Total(
        run=run,
        period_s=period_s,
        slot=slot,
        energy_kwh=float(cars_kwh.sum()),
        unpriced_kwh=float(cars_kwh[unpriced].sum()),
        energy_cost=float((cost + storage_cost).sum()),
        shortfall_kwh=sum(end.short_kwh for end in ends),
        delay_s=sum(end.delay_s for end in ends),
        cars=len(ends),
        cars_short=sum(end.short_kwh > SHORT_KWH for end in ends),
        pauses=sum(end.pauses for end in ends),
        lent_kwh=float(used.lent_kwh.sum()),
        refill_kwh=float(used.refill_kwh.sum()),
        storage_cost=float(storage_cost.sum()),
        stored_kwh=float(used.stored_kwh.sum()),
        price_sum=0,
        priced_slots=0,
        building_cost=float(billing.storage_cost(building_kwh, 0 * price, price, export).sum()),
        peak_kw=peak_kw,
        demand_cost=max(peak_kw, 0) * site.demand_charge_per_kw,
        worst_delay_s=max((end.delay_s for end in ends), default=0),
        daily_peaks=daily_peaks or None,
    )


def settle(service: Service, site_id: str) -> None:
    """Bring the totals of past days up to date, then apply the site's retention."""
    with service.db.begin() as conn:
        database.lock_name(conn, f"settle {site_id}")
        days = ledger.take_unsettled(conn, site_id)
        row = sites.read(conn, site_id) if days else None
        if row is None:
            return
        kept = ledger.first_kept_day(conn, site_id)
        if kept > row.slot // DAY_SLOTS:  # pruned by a clock that was far ahead
            days |= ledger.days_in_use(conn, site_id, range(row.slot - row.slot % DAY_SLOTS))
            kept = min(*days, row.slot // DAY_SLOTS)
            ledger.keep_from(conn, site_id, kept)
        for day in days:
            if day >= max(kept, slot_of(row.created_s) // DAY_SLOTS):
                slots = range(day * DAY_SLOTS, (day + 1) * DAY_SLOTS)
                ledger.replace_totals(conn, site_id, slots, tally(conn, site_id, slots))
        _apply_retention(conn, row, kept)


def _apply_retention(conn: Connection, row: sites.SiteRow, kept_day: int) -> None:
    if row.site.retention_days is None:
        return
    summary = decode(row.summary, Summary)
    before_s = really_before_s(summary.at_s, row.site.retention_days * 86_400, summary.gaps_s)
    if (day := slot_of(before_s) // DAY_SLOTS) > kept_day:
        ledger.prune(conn, row.id, day)
        prices.prune(conn, row.id, day)
        decisions.prune(conn, row.id, day * DAY_SLOTS)
        draws.prune(conn, row.id, day * DAY_SLOTS)
        loans.prune(conn, row.id, day * DAY_SLOTS)
        drivers.prune(conn, row.id, day * DAY_SLOTS * SLOT_S)
        transactions.prune(conn, row.id, day * DAY_SLOTS * SLOT_S)
        alarms.prune(conn, row.id, day * DAY_SLOTS * SLOT_S)
        sessions.prune(conn, row.id, day * DAY_SLOTS * SLOT_S)
        commands.prune(conn, row.id, day * DAY_SLOTS * SLOT_S)
        cards.prune(conn, row.id, day * DAY_SLOTS * SLOT_S)
        logged_s = really_before_s(summary.at_s, LOG_DAYS * 86_400, summary.gaps_s)
        grid_limits.prune(conn, row.id, min(before_s, logged_s))
