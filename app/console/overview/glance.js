// The three answers at the top, what is degraded, and the circuits.

import { $, count, fromTemplate, make, number, sync, write } from "../common/dom.js";
import { cost, isDone, isStuck, nameOf as labelOf, savingOf, settings } from "../common/site.js";
import { MIN_SHOWN_KW } from "../common/thresholds.js";
import { when } from "../common/time.js";
import { evidenceOf, hasPromise, isShort, stateOf } from "../pages/charging/cars.js";

/** In the limit's own unit, kW or A. */
const OVERLOAD_TOLERANCE = 0.01;
const SOLAR_NOISE_KW = 1;
const UNEXPLAINED_EXPORT_KW = 1;
/** Below this share of uncontrolled charging's energy, the peak may still rise. */
const COMPARABLE_ENERGY_SHARE = 0.9;
const MAX_NAMES = 5;

const drawn = (load) => load.cars + load.building - load.discharge;
const isControllable = (load) => load.scope === "controllable";
/** Returns the load that counts against a limit. Solar export offsets it only under a limit on cars and batteries. */
const countedLoad = (load) =>
  Math.max(load.cars + (isControllable(load) ? load.building : Math.max(load.building, 0)) - load.discharge, 0);
export const isOver = (load) => countedLoad(load) > load.limit + OVERLOAD_TOLERANCE;
const utilisation = (load) => (isOver(load) && !load.limit ? 2 : countedLoad(load) / (load.limit || 1));
export const nameOf = (load) =>
  (load.circuit ?? (isControllable(load) ? "Cars and batteries, from the grid" : "Site")) +
  (load.phase ? ` ${load.phase}` : "");
const unit = (load) => (load.phase ? "A" : "kW");
export const usage = (load) => `${number(Math.max(drawn(load), 0))} of ${number(load.limit)} ${unit(load)}`;
const batteryNote = (load) =>
  load.discharge >= MIN_SHOWN_KW ? `, with ${number(load.discharge)} ${unit(load)} more from the battery` : "";

const until = (load) => (load.curtailed_until ? ` until ${when(Date.parse(load.curtailed_until))}` : "");
const curtailed = (load) =>
  load.limited_by ? `${load.limited_by === "curtailment" ? "Curtailed" : "A grid limit applies"}${until(load)}.` : "";
const gridLimitNotice = (load) =>
  `The grid operator limits ${isControllable(load) ? "cars and batteries" : "the site"} to ${number(load.limit, 2)} kW${until(load)}, so cars may wait or charge slowly.`;

function answer(id, tone, headline, detail) {
  $(id).dataset.tone = tone;
  write($(".answer", $(id)), headline);
  write($(".detail", $(id)), detail);
}

/** Says how the cars' and the building's load are known. */
function describeEvidence(cars, meters) {
  const known = ["measured", "accepted", "assumed"].map((kind) => [
    kind,
    cars.filter((car) => car.power_kw > 0 && evidenceOf(car) === kind).length,
  ]);
  const ofCars = known
    .filter(([, n]) => n)
    .map(([kind, n]) => `${number(n)} ${kind}`)
    .join(", ");
  const ofBuilding = meters.some((meter) => meter.stale)
    ? "The building's load is not known."
    : "The building is measured.";
  return `${ofCars && `Cars: ${ofCars}. `}${meters.length ? ofBuilding : "Other load is not measured."}`;
}

/** Finds a meter that shows export at a site with no known solar output. */
function meterWithUnexplainedExport({ meters, solar }) {
  if (solar?.power_kw > SOLAR_NOISE_KW) return undefined;
  const { export_price_per_mwh, export_at_spot } = settings.tariff;
  return (
    !export_price_per_mwh &&
    !export_at_spot &&
    meters.find((meter) => !meter.stale && !meter.solar_kw && meter.load_kw < -UNEXPLAINED_EXPORT_KW)
  );
}

export function showSafety({ loads, degraded, power_kw, meters, solar }, cars, alarms) {
  if (!loads.length) {
    return answer(
      "#safe",
      "warn",
      "No limit is set",
      `Cars are offered ${number(power_kw)} kW, and no fuse is protected.`,
    );
  }
  const worst = loads.reduce((a, b) =>
    utilisation(b) > utilisation(a) || (utilisation(b) === utilisation(a) && b.limited_by) ? b : a,
  );
  const say = (tone, headline, more = "") =>
    answer(
      "#safe",
      tone,
      headline,
      [
        `${nameOf(worst)}: ${usage(worst)}${batteryNote(worst)}.`,
        curtailed(worst),
        more,
        describeEvidence(cars, meters),
      ]
        .filter(Boolean)
        .join(" "),
    );
  if (isOver(worst)) return say("bad", "No, over a limit");
  if (degraded.some((name) => name.startsWith("tick_")))
    return say("warn", "Not known", "Updates are late; this is from the last one.");
  const has = (...kinds) => alarms.some((alarm) => kinds.includes(alarm.kind));
  if (has("charger_refuses_limits", "charger_ignores_limits"))
    return say("warn", "Not certain", "A charger does not keep to its limit.");
  if (meterWithUnexplainedExport({ meters, solar }) || has("meter_fault") || degraded.includes("doubtful_reading"))
    return say("warn", "Check the meter");
  if (degraded.includes("stale_meter") || degraded.includes("silent_charger") || has("charger_offline")) {
    return say("warn", "Yes, as far as measured", "Capacity is reserved for load that is not measured.");
  }
  if (cars.some((car) => !isDone(car) && car.accepted_kw === null && evidenceOf(car) === "assumed")) {
    return say("warn", "Planned, not confirmed", "Not every charger has accepted its limit.");
  }
  say("good", loads.length > 1 ? "Yes, within every limit" : "Yes, within the limit");
}

export function showReadiness(cars) {
  if (!cars.length) return answer("#ready", "", "No cars", "None is plugged in.");
  const atRisk = cars.filter((car) => car.at_risk_kwh > 0);
  const [short, stuck] = [cars.filter(isShort).length, cars.filter(isStuck).length];
  const paused = cars.filter((car) => car.state === "paused").length;
  const unpromised = cars.filter((car) => !isDone(car) && !hasPromise(car));
  const states = ["charging", "waiting", "done"].map(
    (state) =>
      `${number(cars.filter((car) => !isStuck(car) && stateOf(car) === state).length)} ${state.replace("charging", "with power")}`,
  );
  const detail = `${states.join(", ")}${stuck ? `, ${number(stuck)} in trouble` : ""}.`;
  if (atRisk.length) {
    const kwh = number(
      atRisk.reduce((sum, car) => sum + car.at_risk_kwh, 0),
      2,
    );
    answer(
      "#ready",
      "bad",
      `${count(atRisk.length, "car")} at risk`,
      `${kwh} kWh of promises may be missed. ${detail}`,
    );
  } else if (stuck) {
    answer(
      "#ready",
      "bad",
      `${count(stuck, "car")} in trouble`,
      `On a charger that is faulted or offline, or stopped early. ${detail}`,
    );
  } else if (short) {
    answer(
      "#ready",
      "warn",
      `${count(short, "car")} will be short`,
      `There is not enough time or power for all that was requested. ${detail}`,
    );
  } else if (paused) {
    answer("#ready", "warn", "Not certain", `${count(paused, "car")} offered power and not drawing. ${detail}`);
  } else if (unpromised.length) {
    const isOpen = unpromised.some((car) => car.unknown.length || car.reason === "waiting_for_room");
    answer(
      "#ready",
      "",
      isOpen ? "Not known" : "Expected to",
      `${detail} No promise for ${count(unpromised.length, "car")}: a promise needs a departure time and an energy target.`,
    );
  } else if (cars.some((car) => !isDone(car) && !car.metered && car.accepted_kw === null)) {
    answer("#ready", "", "Expected to", `${detail} Not every charger has confirmed its power.`);
  } else {
    answer("#ready", "good", cars.length > 1 ? `Yes, all ${number(cars.length)}` : "Yes", detail);
  }
}

/** Shows the saving. `policies` is null if the comparison could not be loaded. */
export function showSaving(policies, isMetered) {
  const none = (headline, why) => answer("#saving", "", headline, why);
  if (!policies) return none("Not known", "The comparison could not be loaded.");
  const live = policies[0];
  const greedy = policies.find((run) => run.policy === "greedy");
  if (live === greedy) return none("Nothing", "The live policy is greedy: every car charges immediately.");
  if (!greedy) return none("Not known", "The comparison with uncontrolled charging is switched off.");
  if (!greedy.complete) return none("Not known", "The comparison has a gap. Choose a shorter period under Policies.");
  if (live.saving === null) {
    return none("Nothing yet", "It shows once cars have charged at a known price.");
  }
  const { paid, less } = savingOf(live.cost, live.saving);
  // Cars that are still to charge may yet set the peak.
  if (less <= 0 && live.demand_cost && live.energy_kwh < COMPARABLE_ENERGY_SHARE * greedy.energy_kwh) {
    return none(
      "Too early to say",
      `Peaks have cost ${cost(live.demand_cost)}, against ${cost(greedy.demand_cost)} uncontrolled. Cars are still to get much of their energy.`,
    );
  }
  const priced = live.energy_kwh - live.unpriced_kwh;
  const kwh = `${number(priced, priced < 10 ? 1 : 0)} kWh${isMetered ? "" : " (partly assumed)"}`;
  const peaks = live.demand_cost ? `, ${cost(live.demand_cost)} of it for peaks` : "";
  const spent = `${kwh} cost ${cost(paid)}${peaks}`;
  if (!less) return none("Nothing yet", `${spent}, the same as uncontrolled.`);
  const percent =
    live.bill_saving_percent !== null &&
    `That is ${number(Math.abs(live.bill_saving_percent), 0)}% of the ${cost(live.uncontrolled_bill)} bill for uncontrolled charging.`;
  const peakSaving = savingOf(0, live.peak_saving).less;
  const split = peakSaving && `Saved on energy: ${cost(less - peakSaving)}; on the peak so far: ${cost(peakSaving)}.`;
  answer(
    "#saving",
    less < 0 ? "warn" : "good",
    `${cost(Math.abs(less))} ${less < 0 ? "lost" : "saved"}`,
    [percent, split, `${spent}.`].filter(Boolean).join(" "),
  );
}

function firstFew(names) {
  return (
    names.slice(0, MAX_NAMES).join(", ") + (names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "")
  );
}

const TROUBLES = {
  no_prices: () => "There are no prices, so cars charge immediately and nothing is saved.",
  stale_prices: () => "The current price has not arrived. Cars still charge, planned on an estimate.",
  solve_failed: () => "The solver failed, so a simpler rule decided. Limits and promises still hold.",
  solve_timeout: () => "The solver ran out of time, so a simpler rule decided. Limits and promises still hold.",
  stale_battery: () => "A battery is not reporting. It is counted as idle until it does.",
  disobedient_battery: () => "A battery does not follow its setpoints. It is only watched for now.",
  stale_meter: ({ meters }) =>
    `A meter gives no usable reading (${firstFew(meters.filter((m) => m.stale).map((m) => m.circuit ?? "site"))}). Cars get less power until it does.`,
  silent_charger: ({ silent_chargers }) =>
    `Not responding: ${firstFew(silent_chargers.map(labelOf))}. Capacity is reserved for what such a charger may be drawing.`,
  disobedient_charger: ({ disobedient_chargers }) =>
    `Drawing more than their limit: ${firstFew(disobedient_chargers.map(labelOf))}. Other cars get less to make up for it.`,
  doubtful_reading: () => "A meter or its last reading is implausible. Power is cut to be safe.",
  promise_at_risk: () => "Not every promise can be kept. The cars at risk are listed first.",
  tick_late: ({ last_decision }) =>
    `No update since ${when(Date.parse(last_decision))}: is the service running? Chargers go to their safe fallback when their setpoints expire.`,
  tick_failed: ({ error }) => `The last update failed, and will be tried again: ${error}`,
  shadow_failed: ({ shadows }) =>
    `A comparison failed (${firstFew(shadows.filter((s) => s.error).map((s) => s.policy))}). Charging is not affected; its figures have a gap.`,
};

const SHOWN_AS_ALARMS = ["faulted_charger", "car_stopped_short", "meter_without_phases"];
/** Each other kind of alarm shows its text as a notice. The overview says these in other words. */
const ALARMS_WITHOUT_NOTICE = [
  "overload",
  "car_at_risk",
  "charger_offline",
  "charger_ignores_limits",
  "meter_silent",
  "battery_silent",
  "battery_not_following",
  "battery_driver_failing",
  "prices_running_out",
  "tick_failing",
];

export function showTroubles(status, alarms) {
  // With no car, the guide and its link say enough about missing prices.
  const names = status.degraded.filter(
    (name) => (status.cars || name !== "no_prices") && !SHOWN_AS_ALARMS.includes(name),
  );
  const texts = Object.fromEntries(names.map((name) => [name, TROUBLES[name]?.(status) ?? `Degraded: ${name}.`]));
  if (alarms.some((alarm) => alarm.kind === "meter_fault")) {
    // The alarm's own notice names the fault, which also makes that meter stale and doubted.
    delete texts.doubtful_reading;
    if (status.meters.every((meter) => !meter.stale || meter.fault_text)) delete texts.stale_meter;
  }
  const offline = alarms.filter(
    (alarm) => alarm.kind === "charger_offline" && !status.silent_chargers.includes(alarm.subject),
  );
  if (offline.length) texts.offline = `Offline: ${firstFew(offline.map((alarm) => labelOf(alarm.subject)))}.`;
  if (status.undeclared_chargers.length && status.loads.some((load) => load.phase)) {
    texts.undeclared = `These get less power until their wiring is entered under Chargers: ${firstFew(status.undeclared_chargers.map(labelOf))}.`;
  }
  for (const kind of new Set(alarms.map((alarm) => alarm.kind))) {
    if (ALARMS_WITHOUT_NOTICE.includes(kind)) continue;
    const [first, ...more] = alarms.filter((alarm) => alarm.kind === kind);
    texts[kind] = first.text + (more.length ? ` And ${more.length} more; see Alarms.` : "");
  }
  const limited = status.loads.filter(
    ({ limited_by }) => limited_by && limited_by !== "curtailment" && !(limited_by === "14a" && texts.dimming_silent),
  );
  texts.grid = limited.map(gridLimitNotice).join(" ");
  const meter = meterWithUnexplainedExport(status);
  if (meter) {
    texts.false_export = `By its meter, the building gives ${number(-meter.load_kw)} kW back. If it has solar, set what export earns under Prices. If not, the meter is reversed, the chargers are not behind it, or cars draw less than is assumed, and the fuse may be overloaded unseen.`;
  }
  if (!texts.stale_prices && !texts.no_prices)
    texts.running_out = alarms.find((alarm) => alarm.kind === "prices_running_out")?.text;
  sync(
    $("#notices"),
    Object.keys(texts).filter((name) => texts[name]),
    String,
    () => make("p"),
    (row, name) => {
      row.className = /^(tick_|promise_|charger_faulted|car_stopped)/.test(name) ? "notice bad" : "notice";
      write(row, texts[name]);
    },
  );
}

export function showCircuits({ loads }) {
  $("#circuits").hidden = loads.every((load) => load.circuit === null);
  const keyOf = (load) => JSON.stringify([load.circuit, load.phase, load.scope]);
  sync(
    $("#circuits ul"),
    loads,
    keyOf,
    () => fromTemplate("circuit"),
    (row, load) => {
      row.dataset.tone = isOver(load) ? "bad" : "active";
      write($("strong", row), nameOf(load));
      write($(".figure", row), usage(load));
      write($(".warning", row), curtailed(load));
      $("progress", row).value = utilisation(load);
    },
  );
}
