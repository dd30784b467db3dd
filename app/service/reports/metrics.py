"""Sites' metrics, read from Postgres at each scrape so that every process gives the same."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import CollectorRegistry, Metric, generate_latest
from sqlalchemy import Connection

from app.model.codec import decode
from app.service.context import Service
from app.service.reports.comparison import Figures, measure
from app.service.reports.health import check_stores
from app.service.summary import DEGRADATIONS, Summary
from app.store.postgres.database import UNAVAILABLE, snapshot
from app.store.postgres.queries import ledger, shadows, sites

HELP = {
    "store_up": "1 if this process can reach the store",
    "clock_timestamp_seconds": "The service's time, which on the manual clock is not the host's",
    "last_tick_timestamp_seconds": "When the site last ticked, by the service's clock",
    "tick_failing": "1 if the site's last attempt at a tick failed",
    "sessions": "Open sessions",
    "power_kw": "The sum of a run's setpoints",
    "peak_kw": "The billing period's peak so far",
    "price_per_mwh": "What the site expects to pay in this slot",
    "limit_kw": "A limit in force",
    "load_kw": "What is on a limit in kW",
    "limit_amperes": "A limit in force on one phase",
    "load_amperes": "What is on a limit in amps",
    "silent_chargers": "Chargers with a car that have stopped polling",
    "disobedient_chargers": "Chargers that draw more than their setpoints",
    "undeclared_chargers": "Chargers with a car that the wiring of a site with circuits lacks",
    "readings_set_aside_total": "Readings that were too doubtful to count",
    "sessions_at_risk": "Open sessions whose promise no longer fits",
    "at_risk_kwh": "The part of the promises that no longer fits",
    "meter_stale": "1 if a building meter's last reading is too old to rely on",
    "meter_reading_timestamp_seconds": "When a building meter was last read",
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
    "energy_kwh": "Energy that a run has delivered since the site was made",
    "shortfall_kwh": "Energy that a run's closed sessions lacked",
    "cars_short": "A run's closed sessions that were short",
}


class _Samples:
    def __init__(self) -> None:
        self._families: dict[str, Metric] = {}

    def add(self, name: str, value: float, **labels: str) -> None:
        full = f"driftcharge_{name}"
        if name not in self._families:
            kind = "counter" if name.endswith("_total") else "gauge"
            self._families[name] = Metric(full.removesuffix("_total"), HELP[name], kind)
        self._families[name].add_sample(full, labels, value)

    def collect(self) -> Iterator[Metric]:
        return iter(self._families.values())


class Scraper:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._priced: dict[str, tuple[object, list[Figures]]] = {}

    def scrape(self, site_ids: tuple[str, ...] | None, *, with_process: bool = True) -> bytes:
        """The metrics of the given sites (None for all), and of this process."""
        samples = _Samples()
        for store, up in check_stores(self._service).items():
            samples.add("store_up", up, store=store)
        with suppress(*UNAVAILABLE), snapshot(self._service.db) as conn:
            samples.add("clock_timestamp_seconds", self._service.clock.now_s(conn))
            states = defaultdict(list)
            for state in shadows.states(conn, site_ids):
                states[state.site_id].append(state)
            unsettled = set(ledger.unsettled_sites(conn))
            for head in sites.heads(conn, site_ids):
                _add_state(samples, head, states[head.id])
                figures = self._figures(conn, head, states[head.id], head.id in unsettled)
                _add_figures(samples, head.id, figures)
        registry = CollectorRegistry()
        registry.register(samples)
        own = generate_latest(self._service.instruments.registry) if with_process else b""
        return own + generate_latest(registry)

    def _figures(
        self, conn: Connection, head: sites.Head, states: list[shadows.ShadowState], unsettled: bool
    ) -> list[Figures]:
        """Priced again only after a change, and not while a day is missing from the totals."""
        stamp = head.serial, head.price_posts, states
        known, figures = self._priced.get(head.id, (None, []))
        if known != stamp and not unsettled:
            figures = measure(conn, head, states)[1]
            self._priced[head.id] = stamp, figures
        return figures


def _add_state(samples: _Samples, head: sites.Head, states: list[shadows.ShadowState]) -> None:
    site, summary = head.id, decode(head.summary, Summary)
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
        for name in ("cost", "energy_kwh", "shortfall_kwh", "cars_short", "cost_per_mwh", "saving"):
            if (value := getattr(figures, name)) is not None:
                samples.add(name, value, site=site, policy=figures.policy, run=run)
