// The page that compares the live policy with the others.

import { address, comparison } from "../../common/api.js";
import { onOpen } from "../../common/dialogs.js";
import { $, $$, fromTemplate, number, sync, write } from "../../common/dom.js";
import { cost, price } from "../../common/site.js";
import { iso, midnight } from "../../common/time.js";

// Smaller amounts of energy get no remark.
const NOTABLE_KWH = 0.5;
const NOTABLE_SHARE = 0.02;

export const POLICIES = {
  lyapunov: "Waits for cheap power while there is time. The default.",
  mpc: "Plans each car's whole stay at the expected prices.",
  greedy: "Charges every car immediately, whatever the price.",
  "lyapunov-paper": "The published algorithm, without tuning.",
  "mpc-paper": "The published baseline, which looks only a short way ahead.",
};

export const parts = [$("#runs")];
let loading;

function periodStart() {
  const days = $("#period").value;
  return days ? iso(midnight(days - 1)) : "";
}

function showPolicies(runs) {
  const highest = Math.max(1e-9, ...runs.map((run) => run.energy_per_mwh ?? 0));
  const keyOf = (run) => `${run.live} ${run.policy}`;
  sync(
    $("#policies"),
    runs,
    keyOf,
    () => fromTemplate("policy"),
    (row, run) => {
      row.dataset.tone = run.live ? "active" : "";
      write($(".about", row), POLICIES[run.policy] ?? "");
      write($("strong", row), run.policy);
      write($(".badge", row), run.live ? "live" : run.policy === "greedy" ? "uncontrolled" : "simulated");
      write($(".figure", row), run.energy_per_mwh === null ? "–" : price(run.energy_per_mwh));
      $("progress", row).value = (run.energy_per_mwh ?? 0) / highest;
      const figures = [
        cost(run.cost) ?? "–",
        (run.policy !== "greedy" && cost(run.saving)) || "–",
        `${number(run.energy_kwh, run.energy_kwh < 10 ? 1 : 0)} kWh`,
        `${number(run.peak_kw, 0)} kW`,
        `${number(run.cars_short)} of ${number(run.cars)}`,
      ];
      for (const [i, cell] of $$("dd", row).entries()) write(cell, figures[i]);
      const more = run.energy_kwh - runs[0].energy_kwh;
      const caveats = [
        Math.abs(more) > Math.max(NOTABLE_KWH, NOTABLE_SHARE * run.energy_kwh) &&
          `So far it has given ${number(Math.abs(more), 0)} kWh ${more > 0 ? "more" : "less"}, which the saving allows for.`,
        run.demand_cost > 0 &&
          `Demand charges are ${cost(run.demand_cost)} of the cost, and are not in the price per kWh.`,
        run.unpriced_kwh > NOTABLE_KWH && `${number(run.unpriced_kwh, 0)} kWh had no price.`,
        !run.complete && "It missed part of this period.",
        run.error && `Its last decision failed: ${run.error}`,
      ];
      write($(".small", row), caveats.filter(Boolean).join(" "));
    },
  );
}

/** Loads the chosen period. It is not awaited, since the simulated policies may have to catch up. */
async function load() {
  const period = $("#period").value;
  if (loading === period) return;
  loading = period;
  const runs = await comparison(periodStart());
  if (loading === period) loading = null;
  if ($("#period").value !== period) return;
  write($("#no-policies"), runs ? "" : "The comparison could not be loaded.");
  showPolicies(runs ?? []);
}

export function refresh() {
  load();
}

$("#period").addEventListener("change", load);
onOpen($("#download"), () => {
  for (const link of $$("#download a[download]")) {
    const rows = link.dataset.path === "sessions" ? { state: "all" } : { start: periodStart() };
    link.href = address(link.dataset.path, { format: "csv", ...rows });
  }
  $("#statement").href = address("statement-page");
});
