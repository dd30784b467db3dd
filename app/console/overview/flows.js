// The power that flows now between the parts of the site, and the batteries' level and plan.

import { $, fromTemplate, number, sync, write } from "../common/dom.js";
import { settings } from "../common/site.js";
import { MIN_SHOWN_KW } from "../common/thresholds.js";
import * as time from "../common/time.js";

const MIN_PLANNED_KW = 0.1;
// A planned run is mentioned if it has this share of the largest run's energy, and this much energy.
const MIN_RUN_SHARE = 0.05;
const MIN_RUN_KWH = 0.5;
const SLOT_MS = time.HOUR / time.SLOTS_PER_HOUR;
// Each part's name, and what it does while its power is above, at and below zero.
const PARTS = {
  grid: ["Grid", "importing", "idle", "exporting"],
  solar: ["Solar", "producing", "no output", ""],
  battery: ["Battery", "charging", "idle", "discharging"],
  building: ["Building", "using", "idle", "feeding in"],
  cars: ["Cars", "charging", "idle", "lending"],
};
const SOURCES = ["grid", "solar"];
const sum = (values) => values.reduce((total, value) => total + value, 0);
const takenKw = ({ name, power_kw }) => (power_kw === null ? null : SOURCES.includes(name) ? -power_kw : power_kw);

/** Draws one line of the flow diagram: forward (up, or right) for a power above zero, and thicker for more. */
function showLine(line, kw, maxKw) {
  line.dataset.way = kw === null ? "unknown" : Math.abs(kw) < MIN_SHOWN_KW ? "idle" : kw > 0 ? "forward" : "back";
  line.style.setProperty("--width", `${2 + Math.round((4 * Math.min(Math.abs(kw), maxKw)) / maxKw)}px`);
}

/** Returns the power that flows from a part to those at its right, or null if neither side is fully known. */
function onwardKw(parts, index) {
  const [left, right] = [parts.slice(0, index + 1), parts.slice(index + 1)].map((side) => side.map(takenKw));
  if (!right.includes(null)) return sum(right);
  return left.includes(null) ? null : -sum(left);
}

function showParts(flows) {
  const parts = Object.keys(PARTS)
    .filter((name) => flows[name])
    .map((name) => ({ name, ...flows[name] }));
  const maxKw = Math.max(1, ...parts.map((part) => Math.abs(part.power_kw)));
  sync(
    $("#flows ul"),
    parts,
    (part) => part.name,
    () => fromTemplate("flow"),
    (row, part) => {
      const { name, power_kw } = part;
      const [title, ...verbs] = PARTS[name];
      row.dataset.part = name;
      write($(".name", row), title);
      write($("strong", row), power_kw === null ? "Not known" : number(Math.abs(power_kw)));
      write($(".unit", row), power_kw === null ? "" : "kW");
      write($(".doing", row), power_kw === null ? "" : verbs[1 - Math.sign(power_kw)]);
      showLine($(".branch", row), takenKw(part), maxKw);
      showLine($(".bus", row), onwardKw(parts, parts.indexOf(part)), maxKw);
    },
  );
  write($("#flows-note"), note(parts, flows.unknown_kw));
}

function note(parts, unknownKw) {
  const named = (basis) =>
    new Intl.ListFormat("en").format(parts.filter((part) => part.basis === basis).map((part) => part.name));
  const isSeveral = parts.filter((part) => part.basis === "unknown").length > 1;
  const together = `Together, ${named("unknown")} ${unknownKw < 0 ? "supply" : "take"} ${number(Math.abs(unknownKw))} kW.`;
  return [
    isSeveral && together,
    named("calculated") && `The ${named("calculated")} is calculated from the rest.`,
    named("assumed") && "The cars' power is partly assumed.",
    !parts.some((part) => part.name === "building") && "Other load is not measured.",
  ]
    .filter(Boolean)
    .join(" ");
}

/** Splits the battery's plan into runs of charging and of discharging. A pause of up to an hour does not end one. */
function runsOf(plannedKw) {
  const runs = [];
  plannedKw.forEach((kw, slot) => {
    if (Math.abs(kw) < MIN_PLANNED_KW) return;
    let run = runs.findLast((each) => each.kwh * kw > 0 && slot <= each.end + time.SLOTS_PER_HOUR);
    if (!run) {
      run = { first: slot, kwh: 0 };
      runs.push(run);
    }
    Object.assign(run, { end: slot + 1, kwh: run.kwh + kw / time.SLOTS_PER_HOUR });
  });
  const maxKwh = Math.max(0, ...runs.map((run) => Math.abs(run.kwh)));
  return runs.filter((run) => Math.abs(run.kwh) >= Math.max(MIN_RUN_KWH, MIN_RUN_SHARE * maxKwh));
}

function describe({ first, end, kwh }, start) {
  const at = (slot) => time.clock(start + slot * SLOT_MS);
  return `${kwh > 0 ? "charge" : "discharge"} ${number(Math.abs(kwh), 0)} kWh ${first ? `from ${at(first)} to` : "until"} ${at(end)}`;
}

function planOf({ batteries, battery_planned_kw, slot_start, policy }) {
  const isAny = (state) => batteries.some((battery) => battery.state === state);
  if (!isAny("controlled"))
    return isAny("watched") || isAny("not_following")
      ? "Only watched, so there is no plan."
      : "No plan without a reading.";
  if (policy === "greedy") return "It stores surplus solar, and covers the load.";
  const next = runsOf(battery_planned_kw)
    .slice(0, 2)
    .map((run) => describe(run, Date.parse(slot_start)));
  return `Plan: ${next.join(", then ") || "stay idle"}.`;
}

function showBatteries(status) {
  const { batteries } = status;
  $("#battery").hidden = !batteries.length;
  if (!batteries.length) return;
  const capacityKwh = sum(settings.batteries.map((battery) => battery.capacity_kwh));
  const isKnown = capacityKwh > 0 && batteries.every((battery) => battery.stored_kwh !== null);
  const storedKwh = sum(batteries.map((battery) => battery.stored_kwh));
  write(
    $("#battery strong"),
    `${batteries.length > 1 ? "Batteries" : "Battery"} ${isKnown ? `${number((100 * storedKwh) / capacityKwh, 0)}%` : "level not known"}`,
  );
  write($("#battery .figure"), isKnown ? `${number(storedKwh, 0)} of ${number(capacityKwh, 0)} kWh` : "");
  Object.assign($("#battery progress"), { hidden: !isKnown, value: isKnown ? storedKwh / capacityKwh : 0 });
  write($("#battery .plan"), planOf(status));
}

export function showFlows(status) {
  showParts(status.flows);
  showBatteries(status);
}
