// The three answers at the top, what is degraded, and the circuits.

import { $, count, fromTemplate, make, money, number, sync, write } from "./dom.js";
import { isShort, stateOf } from "./cars.js";
import { when } from "./time.js";

const drawn = (load) => load.cars + load.building;
// Exported solar never lifts a limit, so it hides no overload here either.
const burden = (load) => load.cars + Math.max(load.building, 0);
const isOver = (load) => burden(load) > load.limit + 0.01;
const share = (load) => (isOver(load) && !load.limit ? 2 : burden(load) / (load.limit || 1));
const nameOf = (load) => (load.circuit ?? "Site") + (load.phase ? ` ${load.phase}` : "");
const usage = (load) => `${number(drawn(load))} of ${number(load.limit)} ${load.phase ? "A" : "kW"}`;

function answer(id, tone, headline, detail) {
  $(id).dataset.tone = tone;
  write($(".answer", $(id)), headline);
  write($(".detail", $(id)), detail);
}

export function showSafety({ loads, degraded, power_kw }) {
  if (!loads.length) {
    return answer("#safe", "warn", "No limit is set", `Cars draw ${number(power_kw)} kW, and nothing holds them to a fuse.`);
  }
  const worst = loads.reduce((a, b) => (share(b) > share(a) ? b : a));
  const detail = worst.circuit === null ? `Drawing ${usage(worst)}.` : `The fullest circuit is ${nameOf(worst)}, at ${usage(worst)}.`;
  if (isOver(worst)) return answer("#safe", "bad", "No, over a limit", detail);
  if (degraded.some((name) => name.startsWith("tick_"))) {
    return answer("#safe", "warn", "Not known", `Decisions are late. At the last one: ${usage(worst)}.`);
  }
  if (degraded.includes("stale_meter") || degraded.includes("silent_charger")) {
    return answer("#safe", "warn", "Yes, as far as we see", `${detail} Capacity is kept for load that cannot be seen.`);
  }
  const spare = worst.limit - burden(worst);
  const room = spare < 0.05 ? "Held at the limit." : `${number(spare)} ${worst.phase ? "A" : "kW"} to spare.`;
  answer("#safe", "good", loads.length > 1 ? "Yes, within every limit" : "Yes, within the limit", `${detail} ${room}`);
}

export function showReadiness(cars) {
  if (!cars.length) return answer("#ready", "", "No cars", "None is plugged in.");
  const atRisk = cars.filter((car) => car.at_risk_kwh > 0);
  const short = cars.filter(isShort).length;
  const states = ["charging", "waiting", "done"].map(
    (state) => `${number(cars.filter((car) => stateOf(car) === state).length)} ${state}`,
  );
  const detail = `${states.join(", ")}.`;
  if (atRisk.length) {
    const kwh = number(atRisk.reduce((sum, car) => sum + car.at_risk_kwh, 0));
    answer("#ready", "bad", `${count(atRisk.length, "car")} at risk`, `${kwh} kWh of promises no longer fit. ${detail}`);
  } else if (short) {
    answer("#ready", "warn", `${count(short, "car")} will be short`, `Not all that was asked for fits in time. ${detail}`);
  } else {
    answer("#ready", "good", cars.length > 1 ? `Yes, all ${number(cars.length)}` : "Yes", detail);
  }
}

/** `policies` is undefined while the comparison loads, and null if it could not be had. */
export function showSaving(policies, periodName) {
  const period = periodName ? ` (${periodName.toLowerCase()})` : "";
  const none = (headline, why) => answer("#saving", "", headline, why);
  if (policies === undefined) return none("…", "");
  if (!policies) return none("Not known", "The comparison could not be loaded.");
  const live = policies[0];
  const greedy = policies.find((run) => run.policy === "greedy");
  if (live === greedy) return none("Nothing", "The live policy is greedy: every car charges at once.");
  if (!greedy) return none("Not known", "The comparison with charging at once is switched off.");
  if (!greedy.complete) return none("Not known", "The comparison missed part of this period; choose a shorter one.");
  if (live.saving === null || live.cost_per_mwh === null) {
    return none("Nothing yet", "It shows once cars have charged at a known price.");
  }
  const side = live.saving < -0.005 ? "more" : "less";
  const amount = money(Math.abs(live.saving));
  const size = live.saving_percent === null ? amount : `${number(Math.abs(live.saving_percent), 0)}%`;
  const kwh = number(live.energy_kwh - live.unpriced_kwh, 0);
  const detail = `${amount} ${side} than charging at once, on ${kwh} kWh${period}.`;
  answer("#saving", side === "less" ? "good" : "warn", `${size} ${side === "less" ? "lower" : "higher"} cost`, detail);
}

function some(names) {
  return names.slice(0, 5).join(", ") + (names.length > 5 ? ` and ${names.length - 5} more` : "");
}

const TROUBLES = {
  no_prices: () => "There are no prices, so cars charge at once and nothing is saved.",
  stale_prices: () => "The price for now has not come. Cars still charge, planned on a forecast.",
  solve_failed: () => "The solver failed, so a simpler rule decided. Limits and promises still hold.",
  solve_timeout: () => "The solver ran out of time, so a simpler rule decided. Limits and promises still hold.",
  stale_meter: ({ meters }) =>
    `A meter has stopped reporting (${some(meters.filter((m) => m.stale).map((m) => m.circuit ?? "site"))}). Cars get less power until it is back.`,
  silent_charger: ({ silent_chargers }) =>
    `Not heard from: ${some(silent_chargers)}. Capacity is kept for what a silent charger may be drawing.`,
  disobedient_charger: ({ disobedient_chargers }) =>
    `Drawing more than they are told: ${some(disobedient_chargers)}. Other cars get less to make up for it.`,
  doubtful_reading: () => "A meter's last reading is hard to believe. Power is cut to be safe, until the next one.",
  promise_at_risk: () => "Capacity was taken away, and not every promise fits. The cars at risk are listed first.",
  tick_late: ({ last_decision }) =>
    `No update since ${when(Date.parse(last_decision))}: is the service running? Chargers go to their safe fallback when their setpoints expire.`,
  tick_failed: ({ error }) => `The last update failed, and will be tried again: ${error}`,
  shadow_failed: ({ shadows }) =>
    `A comparison failed (${some(shadows.filter((s) => s.error).map((s) => s.policy))}). Charging is not affected; its figures have a gap.`,
};

export function showTroubles(status, isNew) {
  // A new site's first steps already say that prices are missing.
  const names = status.degraded.filter((name) => !(isNew && name === "no_prices"));
  sync($("#notices"), names, String, () => make("p"), (row, name) => {
    row.className = /^(tick|promise)_/.test(name) ? "notice bad" : "notice";
    write(row, TROUBLES[name]?.(status) ?? `Degraded: ${name}.`);
  });
}

export function showCircuits({ loads }) {
  $("#circuits").hidden = loads.every((load) => load.circuit === null);
  const keyOf = (load) => JSON.stringify([load.circuit, load.phase]);
  sync($("#circuits ul"), loads, keyOf, () => fromTemplate("circuit"), (row, load) => {
    row.dataset.tone = isOver(load) ? "bad" : "active";
    write($("strong", row), nameOf(load));
    write($(".figure", row), usage(load));
    $("progress", row).value = share(load);
  });
}
