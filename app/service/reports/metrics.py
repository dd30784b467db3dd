"""Sites' metrics, read from Postgres at each scrape so that every process gives the same."""

import time
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from itertools import starmap
from typing import get_args

from prometheus_client import generate_latest
from redis import RedisError

from app.control import batteries
from app.model.alarms import Kind
from app.model.codec import decode
from app.service.context import Service
from app.service.live import regulator
from app.service.live.summary import DEGRADATIONS, Summary
from app.service.reports.health import check_stores
from app.service.reports.ocpp import stations
from app.service.running.history import lifetime
from app.service.running.history.figures import Figures
from app.store.postgres.database import UNAVAILABLE, snapshot
from app.store.postgres.queries import alarms
from app.store.postgres.queries.history import shadows
from app.store.postgres.queries.history.lifetime import by_site
from app.store.postgres.queries.pricing import feeds
from app.store.postgres.queries.site import sites

HELP = {
    "store_up": "1 if this process can reach the store",
    "clock_timestamp_seconds": "The service's time, which on the manual clock is not the host's",
    "last_tick_timestamp_seconds": "When the site last ticked, by the service's clock",
    "alarms": "Active alarms of this kind",
    "tick_failing": "1 if the site's last attempt at a tick failed",
    "sessions": "Open sessions",
    "power_kw": "The sum of a run's setpoints",
    "peak_kw": "The billing period's peak so far",
    "price_per_mwh": "What the site expects to pay in this slot",
    "feed_hours_left": "Hours until the last price that a feed has given the site",
    "feed_failing": "1 if a feed's last fetch failed, or the site refused its prices",
    "limit_kw": "A limit in force",
    "load_kw": "The load under a limit in kW",
    "limit_amperes": "A limit in force on one phase",
    "load_amperes": "The load under a limit in amps",
    "silent_chargers": "Chargers with a car that have stopped polling",
    "disobedient_chargers": "Chargers that draw more than their setpoints",
    "undeclared_chargers": "Chargers in use that are missing from the site's wiring",
    "stations": "Stations that have ever connected, by whether they are online now",
    "faulted_stations": "Stations that report a fault",
    "readings_set_aside_total": "Readings that were too doubtful to count",
    "sessions_at_risk": "Open sessions that can no longer get their promised energy in time",
    "at_risk_kwh": "Promised energy that can no longer be delivered in time",
    "meter_stale": "1 if a building meter's last reading is too old to rely on",
    "meter_reading_timestamp_seconds": "When a building meter was last read",
    "battery_stale": "1 if a battery has no fresh reading",
    "battery_stored_kwh": "A battery's level",
    "battery_power_kw": "A battery's measured power; negative discharges",
    "battery_setpoint_kw": "A controlled battery's setpoint; negative discharges",
    "queue_groups": "Groups with cars in them",
    "queue_demand": "The groups' demand queues q, summed, in kW-slots",
    "queue_delay": "The groups' delay queues z, summed, in kW-slots",
    "degraded": "1 while the site is degraded for this reason",
    "fallbacks_total": "Decisions made while degraded for this reason",
    "decisions_total": "Ticks and revisions",
    "safety_actions_total": "Decisions in which the safety layer changed the policy's proposal",
    "shadow_lag": "Live decisions that a shadow has yet to follow",
    "shadow_failing": "1 if a shadow's last decision failed",
    "cost": "A run's energy cost and demand charges since the site was made",
    "cost_per_mwh": "A run's cost for each MWh that has a price",
    "saving": "What greedy would have paid for a run's energy, less the run's cost",
    "energy_saving": "The part of the saving that is on energy",
    "peak_saving": "The part of the saving that is on demand charges",
    "energy_kwh": "Energy that a run has delivered since the site was made",
    "lent_kwh": "Energy that a run's cars have lent since the site was made",
    "storage_cost": "What batteries and lending have added to a run's cost, with their wear",
    "shortfall_kwh": "Energy that a run's closed sessions lacked",
    "cars_short": "A run's closed sessions that were short",
}
_OF_RUNS = (
    *("cost", "cost_per_mwh", "storage_cost", "saving", "energy_saving", "peak_saving"),
    *("energy_kwh", "lent_kwh", "shortfall_kwh", "cars_short"),
)
PRICING_S = 0.15
"""How long a scrape may spend on changed sites' costs. Others keep the last stored figures."""


@lru_cache(maxsize=2**16)
def _label(name: str, value: str) -> str:
    escaped = value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return f'{name}="{escaped}"'


class _Samples:
    """Samples in Prometheus's text format. prometheus_client takes a second for 1,000 sites."""

    def __init__(self) -> None:
        self._lines: dict[str, list[str]] = defaultdict(list)

    def add(self, name: str, value: float, **labels: str) -> None:
        pairs = ",".join(starmap(_label, sorted(labels.items())))
        braces = f"{{{pairs}}}" if pairs else ""
        self._lines[name].append(f"driftcharge_{name}{braces} {float(value)!r}\n")

    def text(self) -> bytes:
        parts = []
        for name, lines in self._lines.items():
            kind = "counter" if name.endswith("_total") else "gauge"
            full = f"driftcharge_{name}"
            parts += [f"# HELP {full} {HELP[name]}\n# TYPE {full} {kind}\n", *lines]
        return "".join(parts).encode()


def scrape(service: Service, site_ids: tuple[str, ...] | None, *, with_process: bool) -> bytes:
    """Return the metrics of the given sites (None for all), and of this process."""
    samples = _Samples()
    for store, up in check_stores(service).items():
        samples.add("store_up", up, store=store)
    with suppress(*UNAVAILABLE):
        _add_sites(samples, service, site_ids)
    own = generate_latest(service.instruments.registry) if with_process else b""
    return own + samples.text()


def _add_sites(samples: _Samples, service: Service, site_ids: tuple[str, ...] | None) -> None:
    states = defaultdict(list)
    with snapshot(service.db) as conn:
        samples.add("clock_timestamp_seconds", now_s := service.clock.now_s(conn))
        for row in feeds.of_sites(conn, site_ids):
            where = {"site": row.site_id, "feed": row.id}
            samples.add("feed_hours_left", row.hours_left(now_s), **where)
            samples.add("feed_failing", bool(row.refusal or row.error), **where)
        for state in shadows.states(conn, site_ids):
            states[state.site_id].append(state)
        connected, active = stations.counts(conn, site_ids), alarms.counts(conn, site_ids)
        heads, kept = sites.heads(conn, site_ids), by_site(conn, site_ids)
    for head in heads:
        summary = decode(head.summary, Summary)
        _add_state(samples, head, summary, states[head.id])
        _add_batteries(samples, service, head.id, summary)
        for kind in get_args(Kind):
            samples.add("alarms", active.get((head.id, kind), 0), site=head.id, kind=kind)
        for state_name in ("online", "offline"):
            samples.add("stations", connected[head.id][state_name], site=head.id, state=state_name)
        samples.add("faulted_stations", connected[head.id]["faulted"], site=head.id)

    figures = {name: decode(row.figures, list[Figures]) for name, row in kept.items()}
    stamps = {name: row.stamp for name, row in kept.items()}
    changed = [h.id for h in heads if stamps.get(h.id) != lifetime.stamp(h, states[h.id])]
    end_s = time.monotonic() + PRICING_S
    for site_id in sorted(changed, key=lambda name: kept[name].slot if name in kept else 0):
        if fresh := lifetime.refresh(service, site_id):
            figures[site_id] = fresh
        if time.monotonic() > end_s:
            break
    for head in heads:
        _add_figures(samples, head.id, figures.get(head.id, []))


def _add_batteries(samples: _Samples, service: Service, site: str, summary: Summary) -> None:
    """Add the batteries, which change between decisions: from the regulator, if Redis has it."""
    latest = list(summary.batteries)
    with suppress(RedisError):
        if latest and (found := regulator.current(service, site)):
            latest = batteries.statuses(found.live.site, found.state.batteries, found.now_s)
    for own in latest:
        samples.add("battery_stale", own.stored_kwh is None, site=site, battery=own.id)
        for name in ("stored_kwh", "power_kw", "setpoint_kw"):
            if (value := getattr(own, name)) is not None:
                samples.add(f"battery_{name}", value, site=site, battery=own.id)


def _add_state(
    samples: _Samples, head: sites.Head, summary: Summary, states: list[shadows.ShadowState]
) -> None:
    site = head.id
    samples.add("last_tick_timestamp_seconds", summary.tick_s, site=site)
    samples.add("tick_failing", head.error is not None, site=site)
    samples.add("sessions", summary.cars, site=site)
    samples.add("power_kw", summary.power_kw, site=site, policy=summary.policy, run="live")
    samples.add("peak_kw", summary.peak_kw, site=site)
    samples.add("decisions_total", head.serial, site=site)
    samples.add("safety_actions_total", summary.safety_actions, site=site)
    if summary.price_per_mwh is not None:
        samples.add("price_per_mwh", summary.price_per_mwh, site=site)
    for reason in DEGRADATIONS:
        samples.add("degraded", reason in summary.degraded, site=site, reason=reason)
        samples.add("fallbacks_total", summary.fallbacks.get(reason, 0), site=site, reason=reason)
    for load in summary.loads:
        where = {"site": site, "circuit": load.circuit or ""}
        where |= {"phase": load.phase} if load.phase else {}
        where |= {"scope": load.scope} if load.scope != "site" else {}
        unit = "amperes" if load.phase else "kw"
        samples.add(f"limit_{unit}", load.limit, **where)
        samples.add(f"load_{unit}", load.cars, **where, source="cars")
        samples.add(f"load_{unit}", load.building, **where, source="building")
    samples.add("silent_chargers", len(summary.silent_chargers), site=site)
    samples.add("disobedient_chargers", len(summary.disobedient_chargers), site=site)
    samples.add("undeclared_chargers", len(summary.undeclared_chargers), site=site)
    samples.add("readings_set_aside_total", summary.set_aside_count, site=site)
    samples.add("sessions_at_risk", summary.cars_at_risk, site=site)
    samples.add("at_risk_kwh", summary.at_risk_kwh, site=site)
    for meter in summary.meters:
        where = {"site": site, "circuit": meter.circuit or ""}
        samples.add("meter_stale", meter.stale, **where)
        if meter.has_answered:
            samples.add("meter_reading_timestamp_seconds", meter.read_s, **where)
    # Groups can be named after departure times, which as labels would never stop growing.
    samples.add("queue_groups", len(summary.queues), site=site)
    samples.add("queue_demand", sum(queue.q for queue in summary.queues), site=site)
    samples.add("queue_delay", sum(queue.z for queue in summary.queues), site=site)
    for state in states:
        samples.add("power_kw", state.power_kw, site=site, policy=state.policy, run="shadow")
        samples.add("shadow_lag", head.serial - state.serial, site=site, policy=state.policy)
        samples.add("shadow_failing", state.error is not None, site=site, policy=state.policy)


def _add_figures(samples: _Samples, site: str, runs: list[Figures]) -> None:
    for figures in runs:
        run = "live" if figures.live else "shadow"
        for name in _OF_RUNS:
            if (value := getattr(figures, name)) is not None:
                samples.add(name, value, site=site, policy=figures.policy, run=run)
