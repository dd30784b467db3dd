"""Compares several policies on one case: as figures, as a table and in a sentence."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np
from msgspec import Struct, structs, to_builtins

from app.backtest import shortfalls
from app.backtest.coverage import price_dates
from app.backtest.figures import (
    Figures,
    delivered,
    is_comparable,
    let_down,
    measure,
    saving_captured,
)
from app.backtest.offline.optimum import offline
from app.backtest.paper.guarantees import Guarantee, GuaranteeWatcher
from app.backtest.simulate import Simulation, simulate
from app.control.state.checkpoint import Checkpoint
from app.files.tables.names import first_few
from app.model.arrays import Floats
from app.model.pricing.saving import Saving, saving_of
from app.model.results import SHORT_KWH
from app.model.site.settings import LivePolicy, Site
from app.model.slots import slot_start
from app.simulation.case import Case

Policy = Literal[LivePolicy, "offline"]
ALL_POLICIES: tuple[Policy, ...] = get_args(Policy)
PAPER_POLICIES = ("lyapunov-paper", "mpc-paper")
MAX_NAMED = 20
HIGHER_PEAK_FACTOR = 1.01
"""A peak above greedy's by this factor is mentioned in the headline."""
BASELINES: tuple[Policy, ...] = ("greedy", "offline")


class Result(Struct, frozen=True):
    """One policy's run."""

    policy: str
    simulation: Simulation
    figures: Figures
    has_safety: bool
    queues: Floats
    """Σq and Σz in each slot, in kW-slots; zeros unless the run was traced."""
    guarantees: list[Guarantee]


class PolicySaving(Saving, frozen=True):
    """A policy's saving against greedy and offline, both run for the energy that it delivered."""

    comparable: bool | None = None
    """False if it delivered over 1% less energy than greedy."""
    saving_captured: float | None = None


def run_policy(
    case: Case,
    site: Site,
    policy: str,
    *,
    safety: bool = True,
    trace: bool = False,
    on_slot: Callable[[int], None] | None = None,
) -> Result:
    """Run one policy over the case, and measure it.

    `safety=False` affects only the paper's policies. `trace` keeps the queues and guarantees that
    the report shows.
    """
    has_safety = safety or policy not in PAPER_POLICIES
    queues = np.zeros((2, case.end_slot - case.first_slot))
    watcher = GuaranteeWatcher(case, site) if trace and policy == "lyapunov-paper" else None

    def watch(slot: int, checkpoint: Checkpoint) -> None:
        if trace:
            queues[:, slot - case.first_slot] = (
                checkpoint.queues.q[:, :1].sum(),
                checkpoint.queues.z[:, :1].sum(),
            )
        if watcher:
            watcher(slot, checkpoint)
        if on_slot:
            on_slot(slot - case.first_slot)

    if policy == "offline":
        simulation = offline(case, site)
    else:
        simulation = simulate(case, site, policy, keep_promises=has_safety, watch=watch)
    figures = measure(case, site, simulation.drawn_kw, simulation.batteries_kw)
    guarantees = watcher.rows(simulation.drawn_kw) if watcher else []
    return Result(policy, simulation, figures, has_safety, queues, guarantees)


def _saving(case: Case, site: Site, results: dict[str, Result], policy: str) -> PolicySaving:
    own = results[policy]
    greedy, best = (_baseline(case, site, own, results[name]) for name in BASELINES)
    return PolicySaving(
        **structs.asdict(saving_against(own.figures, greedy)),
        comparable=is_comparable(own.figures, results["greedy"].figures),
        saving_captured=saving_captured(own.figures, greedy, best),
    )


def saving_against(own: Figures, greedy: Figures) -> Saving:
    """Return the saving against a greedy run for the same energy, or zero if no car charged."""
    found = saving_of(own.costs, greedy.costs)
    nothing = Saving(
        saving=0, energy_saving=0, peak_saving=0, uncontrolled_bill=own.cost + own.building_cost
    )
    return nothing if found.saving is None else found


def in_money(saving: Saving, currency: str | None) -> str:
    """Return the saving in words, as a sentence without its subject."""

    def money(amount: float | None) -> str:
        return f"{amount or 0:z,.2f} {currency or ''}".strip()

    total, percent = saving.saving or 0, saving.bill_saving_percent
    text = f"saved {money(total)}" if total >= 0 else f"cost {money(-total)} more"
    bill = f"the {money(saving.uncontrolled_bill)} bill for uncontrolled charging"
    text += f" against {bill}" if percent is None else f", which is {abs(percent):.1f}% of {bill}"
    parts = f"{money(saving.energy_saving)} on energy and {money(saving.peak_saving)} on the peak"
    return f"{text}. It saved {parts}." if saving.peak_saving else f"{text}."


def _baseline(case: Case, site: Site, own: Result, baseline: Result) -> Figures:
    """Return a baseline's figures for the energy that `own` delivered, rerunning it if needed."""
    given_kwh, usual_kwh = (
        delivered(case, site, r.simulation.drawn_kw)[0] for r in (own, baseline)
    )
    if np.abs(given_kwh - usual_kwh).max() <= SHORT_KWH:
        return baseline.figures
    return run_policy(for_same_energy(case, site, own), site, baseline.policy).figures


def for_same_energy(case: Case, site: Site, own: Result) -> Case:
    """Return the case with each car asking for exactly what the policy gave it.

    Against a baseline run on it, withholding energy does not count as a saving.
    """
    given_kwh = delivered(case, site, own.simulation.drawn_kw)[0].clip(0)
    stays = [
        structs.replace(stay, energy_kwh=kwh, stated_departure_s=None, stated_energy_kwh=None)
        for stay, kwh in zip(case.stays, given_kwh.tolist(), strict=True)
    ]
    return structs.replace(case, stays=stays, is_blind=False)


class Comparison(Struct, frozen=True):
    case: Case
    site: Site
    results: dict[str, Result]
    """By policy."""
    savings: dict[str, PolicySaving]

    @classmethod
    def of(cls, case: Case, site: Site, results: dict[str, Result]) -> "Comparison":
        """Build a comparison. It has savings only if both baselines ran."""
        names = results if all(name in results for name in BASELINES) else ()
        return cls(case, site, results, {n: _saving(case, site, results, n) for n in names})

    @property
    def subject(self) -> str:
        """The policy that the headline is about: the first other than greedy."""
        return next((name for name in self.results if name != "greedy"), "greedy")

    def saving(self, policy: str) -> PolicySaving:
        return self.savings.get(policy, PolicySaving())

    def headline(self) -> str | None:
        policy = self.subject
        own, saving = self.results[policy].figures, self.saving(policy)
        if saving.comparable is None:
            return None
        charged = (
            f"It left {own.cars_short:,} of {own.cars:,} cars short, where uncontrolled charging "
            f"left {self.results['greedy'].figures.cars_short:,}."
            if own.cars_short
            else f"All {own.cars:,} cars in the backtest got the energy that fits their stay."
        )
        greedy_kw = self.results["greedy"].figures.peak_kw
        if own.peak_kw > HIGHER_PEAK_FACTOR * greedy_kw and not self.site.peak_charges:
            charged += (
                f" The peak rose from {greedy_kw:,.1f} to {own.peak_kw:,.1f} kW;"
                " if the bill prices peaks, give --demand-charge."
            )
        if not saving.comparable or saving.saving is None:
            return (
                f"{policy} delivered only {_percent(own.delivered_share)} of the energy. {charged}"
            )
        return f"{policy} would have {in_money(saving, self.site.currency)} {charged}"

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the column headings, and a row for each policy."""
        cells = [self._cells(result) for result in self.results.values()]
        return list(cells[0]), [list(row.values()) for row in cells]

    def _cells(self, result: Result) -> dict[str, str]:
        own, saving = result.figures, self.saving(result.policy)
        captured = "-" if saving.saving_captured is None else f"{saving.saving_captured:z.1%}"
        return {
            "Policy": result.policy,
            "Cost": f"{own.cost:z,.2f}",
            "Saving": "-" if saving.saving is None else f"{saving.saving:z,.2f}",
            "Cost per MWh": "-" if own.cost_per_mwh is None else f"{own.cost_per_mwh:z,.2f}",
            "Saving captured": captured + "*" * (saving.comparable is False),
            "Energy kWh": f"{own.energy_kwh:,.0f}",
            "Energy share": _percent(own.delivered_share),
            "Cars short": f"{own.cars_short:,}",
            "Mean delay min": f"{own.mean_delay_minutes:,.0f}",
            "Worst delay min": f"{own.worst_delay_minutes:,.0f}",
            "Peak kW": f"{own.peak_kw:,.1f}",
            "Pauses per car": f"{own.pauses_per_car:.2f}",
        }

    def remarks(self) -> list[str]:
        """Return the notes that go under the table."""
        runs, lines = self.results.values(), [price_dates(self.case, self.site)]
        lines += shortfalls.in_words(self._short_cars(self.results[self.subject]))
        if any(self.saving(run.policy).comparable is False for run in runs):
            lines.append("* It delivered over 1% less energy than greedy. Its saving is on that.")
        if unsafe := [run.policy for run in runs if not run.has_safety]:
            lines.append(
                f"The safety layer kept limits but no promises for {' and '.join(unsafe)}."
            )
        overruled = [
            f"{run.policy} {run.simulation.safety_slots:,}"
            for run in runs
            if run.policy != "offline"
        ]
        if overruled:
            lines.append(
                f"Slots in which a limit or a promise overruled the policy: {', '.join(overruled)}."
            )
        for run in runs:
            if degraded := run.simulation.degraded_slots:
                causes = ", ".join(f"{cause} {count:,}" for cause, count in degraded.items())
                lines.append(f"Slots in which {run.policy} was degraded: {causes}.")
        for run in runs:
            if count := run.simulation.overload_slots:
                lines.append(
                    f"Slots in which {run.policy}'s true load was over a limit: {count:,}."
                )
        lines += self._driver_remarks(self.results[self.subject])
        if charge := self.site.demand_charge_per_kw:
            day = self.site.billing_day
            span = "the whole run" if day is None else f"each month from day {day}"
            lines.append(
                f"Costs include {charge:g} per kW of the highest "
                f"{self.site.demand_window_minutes}-minute mean of {span}."
            )
        if self.site.demand_charges:
            lines.append("Costs include the site file's demand_charges.")
        return lines

    def _driver_remarks(self, run: Result) -> list[str]:
        stays, lines = {stay.session_id: stay for stay in self.case.stays}, []
        if ids := self._let_down(run):
            names = [f"{n} ({d})" if (d := stays[n].driver_id) else n for n in ids]
            lines.append(
                f"{run.policy} let down {len(ids):,} of {len(stays):,} cars, which got much less "
                f"than with plain load balancing: {first_few(names, MAX_NAMED)}."
            )
        if planned := len(run.simulation.ready_by_s):
            lines.append(
                f"{planned:,} cars came under a weekly plan, and {self._left_early(run):,} of them "
                "left before its time."
            )
        return lines

    def _short_cars(self, run: Result) -> list[shortfalls.ShortCar]:
        return shortfalls.short_cars(self.case, self.site, run.simulation)

    def _let_down(self, run: Result) -> list[str]:
        return let_down(self.case, self.site, run.simulation.drawn_kw)

    def _left_early(self, run: Result) -> int:
        ready_by_s = run.simulation.ready_by_s
        return sum(s.departure_s < ready_by_s.get(s.session_id, 0) for s in self.case.stays)

    def as_json(self) -> dict[str, Any]:
        policies = [
            {
                "policy": name,
                **structs.asdict(run.figures),
                **structs.asdict(self.saving(name)),
                "short_cars": to_builtins(self._short_cars(run)),
                "let_down": self._let_down(run),
                "cars_with_plan": len(run.simulation.ready_by_s),
                "cars_left_before_plan": self._left_early(run),
                "safety": run.has_safety,
                "safety_slots": run.simulation.safety_slots,
                "overload_slots": run.simulation.overload_slots,
                "degraded_slots": run.simulation.degraded_slots,
            }
            for name, run in self.results.items()
        ]
        return {
            "start": slot_start(self.case.first_slot).isoformat(),
            "end": slot_start(self.case.end_slot).isoformat(),
            "notes": self.case.notes,
            "policies": policies,
        }


def _percent(share: float) -> str:
    """Format a share as a percentage, rounded down so that a shortfall does not read as 100%."""
    return f"{np.floor(share * 1000 + 1e-2) / 10:.1f}%"
