"""A site's load, limit and price in each slot around the present one."""

import numpy as np
from msgspec import Struct

from app.control import readout
from app.control.limits.batteries import is_connection
from app.control.limits.building import building_kw
from app.control.limits.limits import NO_LIMIT, Limits, build_limits
from app.control.state.checkpoint import Checkpoint
from app.forecast.prices import forecast_prices
from app.forecast.tariff import retail_prices
from app.model.arrays import Floats
from app.model.codec import decode
from app.model.pricing.prices import HISTORY_SLOTS, HORIZON_SLOTS, PriceHistory
from app.model.site.settings import Site
from app.model.site.wiring import Circuit, watts_per_amp
from app.model.slots import HOUR_SLOTS, SLOT_H, SLOT_S, slot_of
from app.service.context import Service
from app.service.errors import no_site
from app.store.postgres.database import snapshot
from app.store.postgres.queries.charging import decisions
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.pricing import prices
from app.store.postgres.queries.site import sites
from app.store.postgres.tables import LIVE

PAST_SLOTS, FUTURE_SLOTS = 30 * HOUR_SLOTS, 18 * HOUR_SLOTS


class Timeline(Struct, frozen=True):
    """The series of the console's charts: a value per slot from `first_slot`, NaN for none."""

    site: Site
    first_slot: int
    slot: int
    """The slot of the latest decision. Loads before it were drawn, and the others are planned."""
    cars_kw: Floats
    """The cars' load, less what they lend."""
    building_kw: Floats
    battery_kw: Floats
    greedy_kw: Floats
    limit_kw: Floats
    """The limit, back to the latest change of settings. Earlier limits are not on record."""
    price_per_mwh: Floats
    expected_per_mwh: Floats
    """The expected price, in slots that have no true one."""


def timeline(service: Service, site_id: str) -> Timeline:
    with snapshot(service.db) as conn:
        row = sites.read(conn, site_id)
        if row is None:
            raise no_site(site_id)
        slot, first = row.slot, row.slot - PAST_SLOTS
        used = ledger.usage_in(conn, site_id, range(first, slot))
        changed = decisions.last_settings_slot(conn, site_id, first)
        history = prices.load(conn, site_id, slot - HISTORY_SLOTS, slot + HORIZON_SLOTS)
    site, checkpoint = row.site, decode(row.checkpoint, Checkpoint)

    cars, building, battery, greedy = loads = np.full((4, PAST_SLOTS + FUTURE_SLOTS), np.nan)
    live, created = used[LIVE], max(slot_of(row.created_s) - first, 0)
    past_kwh = live.cars_kwh - live.lent_kwh, live.building_kwh, live.battery_kwh
    loads[:, created:PAST_SLOTS] = (
        np.array([*past_kwh, used["greedy"].cars_kwh])[:, created:] / SLOT_H
    )
    stored = checkpoint.battery_planned_kw[:FUTURE_SLOTS]
    battery[PAST_SLOTS : PAST_SLOTS + len(stored)] = stored
    if not site.batteries:
        battery[battery == 0] = np.nan
    if "greedy" not in site.shadows:
        greedy[:] = np.nan
    planned = readout.planned_kw(checkpoint)[:FUTURE_SLOTS]
    cars[PAST_SLOTS : PAST_SLOTS + len(planned)] = planned
    building[PAST_SLOTS:] = building_kw(site, checkpoint, FUTURE_SLOTS)
    limit = _limit_kw(site, checkpoint, first, np.nan_to_num(building))
    limit[: changed - first] = np.nan
    return Timeline(
        site, first, slot, cars, building, battery, greedy, limit, *_prices(site, history, slot)
    )


def _limit_kw(site: Site, checkpoint: Checkpoint, first_slot: int, other_kw: Floats) -> Floats:
    """Return the site's own limit, or what its main circuits carry together if that is less."""
    limits = build_limits(site, checkpoint.cars, {}, first_slot * SLOT_S, PAST_SLOTS + FUTURE_SLOTS)
    own = limits.limit[is_connection(limits.rows)].min(axis=0, initial=NO_LIMIT)
    if mains := [circuit for circuit in site.circuits if circuit.parent is None]:
        fuses_kw = np.sum([_capacity_kw(site, circuit, limits) for circuit in mains], axis=0)
        if all(circuit.chargers_only for circuit in mains):
            # The chart's load includes the building, which these fuses do not carry.
            fuses_kw = np.where(fuses_kw < NO_LIMIT, fuses_kw + other_kw, NO_LIMIT)
        own = np.minimum(own, fuses_kw)
    return np.where(own < NO_LIMIT, own, np.nan)


def _capacity_kw(site: Site, circuit: Circuit, limits: Limits) -> Floats:
    """Return a circuit's limit in each slot, with amps counted as equal on all its phases."""

    def lowest(kind: str) -> Floats:
        is_own = [row.circuit == circuit.id and row.kind == kind for row in limits.rows]
        found: Floats = limits.limit[np.array(is_own, bool)].min(axis=0, initial=NO_LIMIT)
        return found

    if circuit.limit_a is None or circuit.voltage_v is None:
        return lowest("kw")
    phases = len(site.phases_of(circuit.id))
    kw_per_a = watts_per_amp(circuit.voltage_v, phases, neutral=circuit.neutral) / 1000
    return np.minimum(lowest("kw"), lowest("amps") * kw_per_a)


def _prices(site: Site, history: PriceHistory, slot: int) -> tuple[Floats, Floats]:
    shown = slice(HISTORY_SLOTS - PAST_SLOTS, HISTORY_SLOTS + FUTURE_SLOTS)
    true = retail_prices(site, slot - PAST_SLOTS, history.actual[shown])
    expected = retail_prices(site, slot - PAST_SLOTS, history.forecast[shown]).copy()
    outlook = forecast_prices(site, history, slot)
    if outlook.degraded != "no_prices":
        expected[PAST_SLOTS:] = outlook.expected[:FUTURE_SLOTS]
    return true, np.where(np.isnan(true), expected, np.nan)
