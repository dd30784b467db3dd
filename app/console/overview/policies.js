// The live policy beside its shadows.

import { $, $$, fromTemplate, number, sync, write } from "../common/dom.js";
import { cost, price } from "../common/site.js";
import { iso, midnight } from "../common/time.js";

export const POLICIES = {
  lyapunov: "Waits for cheap power while there is time. The default.",
  mpc: "Plans each car's whole stay at the expected prices.",
  greedy: "Charges every car at once, whatever the price.",
  "lyapunov-paper": "The published algorithm, without tuning.",
  "mpc-paper": "The published baseline, which looks only a short way ahead.",
};

export function periodStart() {
  const days = $("#period").value;
  return days ? iso(midnight(days - 1)) : "";
}

export function showPolicies(runs) {
  const dearest = Math.max(1e-9, ...runs.map((run) => run.energy_per_mwh ?? 0));
  const keyOf = (run) => `${run.live} ${run.policy}`;
  sync($("#policies"), runs, keyOf, () => fromTemplate("policy"), (row, run) => {
    row.dataset.tone = run.live ? "active" : "";
    row.title = POLICIES[run.policy] ?? "";
    write($("strong", row), run.policy);
    write($(".badge", row), run.live ? "live" : run.policy === "greedy" ? "all at once" : "comparison");
    write($(".figure", row), run.energy_per_mwh === null ? "–" : price(run.energy_per_mwh));
    $("progress", row).value = (run.energy_per_mwh ?? 0) / dearest;
    const figures = [
      cost(run.cost),
      `${number(run.energy_kwh, run.energy_kwh < 10 ? 1 : 0)} kWh`,
      `${number(run.peak_kw, 0)} kW`,
      `${number(run.cars_short)} of ${number(run.cars)}`,
    ];
    $$("dd", row).forEach((cell, i) => write(cell, figures[i]));
    const more = run.energy_kwh - runs[0].energy_kwh;
    const caveats = [
      run.saving !== null && run.policy !== "greedy" && `Saving: ${cost(run.saving)}.`,
      Math.abs(more) > Math.max(0.5, 0.02 * run.energy_kwh) && `So far it has given ${number(Math.abs(more), 0)} kWh ${more > 0 ? "more" : "less"}, which the saving allows for.`,
      run.demand_cost > 0 && `Demand charges are ${cost(run.demand_cost)} of the cost, and are not in the price per kWh.`,
      run.unpriced_kwh > 0.5 && `${number(run.unpriced_kwh, 0)} kWh had no price.`,
      !run.complete && "It missed part of this period.",
      run.error && `Its last decision failed: ${run.error}`,
    ];
    write($(".small", row), caveats.filter(Boolean).join(" "));
  });
}
