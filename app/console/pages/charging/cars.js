// The list of cars. Those in trouble come first and those that are done last, each group by charger.

import { $, $$, fromTemplate, number, sync, write } from "../../common/dom.js";
import { byName, withShortIds } from "../../common/names.js";
import { isDone, isStuck, nameOf } from "../../common/site.js";
import { MIN_SHOWN_KWH, SHORT_TOLERANCE_KWH } from "../../common/thresholds.js";
import { fromNow, when } from "../../common/time.js";

// A reading agrees with a setpoint if it shows some power, and at most this much more than the setpoint.
const MIN_DRAW_KW = 0.1;
const MAX_DRAW_RATIO = 1.15;
const METER_TOLERANCE_KW = 0.3;
const ROUNDING_KW = 0.01;
const FIRST_ROWS = 20;
const MORE_ROWS = 100;
const TROUBLES = {
  faulted: "Charger fault",
  offline: "Not known: offline",
  stopped_short: "Stopped early",
  paused: "Not drawing power",
};
const LENDING_STOPS = {
  refused: "It did not lend when asked, and will not be asked again.",
  exceeded: "It gave back more than was asked, and was told to stop.",
};
let cars = [];
let rows = FIRST_ROWS;

export function stateOf(car) {
  if (isDone(car)) return "done";
  return car.power_kw > 0 && !isStuck(car) && car.state !== "paused" ? "charging" : "waiting";
}

const isEstimated = (car, field) => car.estimated.includes(field);
const isUnknown = (car, field) => car.unknown.includes(field);
export const hasPromise = (car) => !isEstimated(car, "departure") && !isEstimated(car, "energy_kwh");
export const isShort = (car) =>
  stateOf(car) !== "done" &&
  hasPromise(car) &&
  (car.reason === "overdue" || car.promised_kwh < car.energy_kwh - SHORT_TOLERANCE_KWH);
export const carOn = (charger) => cars.find((car) => car.charger_id === charger);

function urgency(car) {
  if (car.at_risk_kwh > 0 || isStuck(car)) return 3;
  if (isShort(car) || car.state === "paused") return 2;
  return isDone(car) ? 0 : 1;
}

export function showCars(latest) {
  cars = latest.sort((a, b) => urgency(b) - urgency(a) || byName(nameOf(a.charger_id), nameOf(b.charger_id)));
  draw();
}

function draw() {
  const sought = $("#search").value.trim().toLowerCase();
  const found = cars.filter((car) =>
    `${nameOf(car.charger_id)}\n${car.charger_id}\n${car.session_id}\n${car.driver_id ?? ""}`
      .toLowerCase()
      .includes(sought),
  );
  const inState = (state) => found.filter((car) => state === "all" || stateOf(car) === state);
  for (const input of $$("#filter input")) write(input.nextElementSibling, number(inState(input.value).length));
  const matches = inState($("#filter :checked").value);
  const hadFocus = $("#car-list").contains(document.activeElement);
  sync(
    $("#car-list"),
    matches.slice(0, rows),
    (car) => car.session_id,
    () => fromTemplate("car"),
    fill,
  );
  if (hadFocus && !$("#car-list").contains(document.activeElement)) $("#cars h2").focus({ preventScroll: true });
  write($("#no-cars"), matches.length ? "" : cars.length ? "No car matches." : "No car is plugged in.");
  const left = matches.length - rows;
  $("#more").hidden = left <= 0;
  write($("#more"), left > MORE_ROWS ? `Show ${MORE_ROWS} more of ${number(left)}` : `Show ${left} more`);
}

/** Returns how the car's power is known: "measured", "accepted" or "assumed". */
export function evidenceOf({ state, power_kw, measured_kw, accepted_kw }) {
  if (state === "offline") return "assumed";
  const along = Math.sign(power_kw) * measured_kw;
  const fits = power_kw
    ? along > MIN_DRAW_KW && along < MAX_DRAW_RATIO * Math.abs(power_kw) + METER_TOLERANCE_KW
    : Math.abs(measured_kw) < METER_TOLERANCE_KW;
  if (measured_kw !== null && fits) return "measured";
  return accepted_kw !== null && Math.abs(accepted_kw - power_kw) < ROUNDING_KW ? "accepted" : "assumed";
}

function evidenceNote(car) {
  const evidence = evidenceOf(car);
  if (["faulted", "offline"].includes(car.state)) return ""; // its reason says the same
  if (TROUBLES[car.state]) return `${car.evidence}.`;
  if (evidence !== "measured" && car.measured_kw !== null)
    return `Its meter showed ${number(car.measured_kw)} kW at ${when(Date.parse(car.measured_at))}.`;
  return evidence === "assumed" && car.power_kw > 0 ? "No charger has confirmed this." : "";
}

function headline(car) {
  const state = stateOf(car);
  if (TROUBLES[car.state]) return `${TROUBLES[car.state]} since ${when(Date.parse(car.state_since))}`;
  if (car.state === "lending") return car.measured_kw < 0 ? `Lending ${number(-car.measured_kw)} kW` : "Lending";
  if (car.power_kw < 0) return `Asked to lend ${number(-car.power_kw)} kW`;
  if (state === "done") return car.metered ? "Done" : "Should be done";
  if (state === "charging") {
    const evidence = evidenceOf(car);
    if (evidence === "measured") return `Charging at ${number(car.measured_kw)} kW`;
    return `${evidence === "accepted" ? "Allowed" : "Offered"} ${number(car.power_kw)} kW`;
  }
  if (!car.planned_start) return "Waiting";
  // Headroom may come free well before the time that is planned.
  const verb = car.reason === "waiting_for_price" ? "Starts about" : "Should start by";
  return `${verb} ${when(Date.parse(car.planned_start))}`;
}

/** Returns why the car charges or waits. It says “should charge” until a meter confirms it. */
function reasonOf(car) {
  const text = car.reason === "charge_now" ? "Charging now, as asked." : car.reason_text; // here it may have been the operator
  if (car.state === "lending" || evidenceOf(car) === "measured") return text;
  return text.replace(/^Charging/, "Should charge").replace(/^Lending/, "Should lend");
}

function warning(car) {
  if (car.at_risk_kwh > 0) return `${number(car.at_risk_kwh, 2)} kWh of its promise is at risk.`;
  if (car.lending_stopped) return LENDING_STOPS[car.lending_stopped];
  return car.promise_text ? `It asked for ${number(car.energy_kwh)} kWh. ${car.promise_text}` : "";
}

function goal(car) {
  if (isUnknown(car, "energy_kwh")) return "kWh; need not known";
  if (hasPromise(car)) return `of ${number(car.promised_kwh)} kWh promised`;
  return isEstimated(car, "energy_kwh")
    ? `of about ${number(car.energy_kwh, 0)} kWh, estimated`
    : `of ${number(car.energy_kwh)} kWh`;
}

function leaving(car) {
  const departure = Date.parse(car.departure);
  if (isUnknown(car, "departure")) return ["Departure", "not known"];
  return [`${isEstimated(car, "departure") ? "May leave" : "Leaves"} ${when(departure)}`, fromNow(departure)];
}

/** Returns when the car should be ready, and a note. It gives no time that the car may miss. */
function readiness(car) {
  if (isDone(car)) return ["Ready", ""];
  if (isStuck(car) || car.state === "paused") return ["Ready time", "not known"];
  if (car.at_risk_kwh > 0 || isShort(car)) return ["Not ready in time", ""];
  if (!car.planned_end || isUnknown(car, "energy_kwh")) return ["Ready time", "not known"];
  const end = Date.parse(car.planned_end);
  return [`Ready by ${when(end)}`, fromNow(end) + (hasPromise(car) ? "" : ", estimated")];
}

function toneOf(car) {
  if (car.at_risk_kwh > 0 || isStuck(car)) return "bad";
  if (car.state === "paused") return "warn";
  return car.state === "full" ? "good" : stateOf(car) === "charging" || car.state === "lending" ? "active" : "";
}

function fill(row, car) {
  const state = stateOf(car);
  const [leaves, leavesIn] = leaving(car);
  const [ready, readyIn] = readiness(car);
  const texts = {
    ".name strong": nameOf(car.charger_id),
    ".name span": withShortIds(car.driver_id ?? car.session_id),
    ".charge span": `${number(car.delivered_kwh - car.refill_kwh)}${car.metered || !car.delivered_kwh ? "" : " (assumed)"} ${goal(car)}${car.lent_kwh >= MIN_SHOWN_KWH ? `; ${number(car.lent_kwh)} kWh lent` : ""}`,
    ".why strong": headline(car),
    ".why .badge": evidenceOf(car),
    ".why .quiet": `${evidenceNote(car)} ${reasonOf(car)}`.trim(),
    ".why .warning": warning(car),
    ".ready span": ready,
    ".ready .quiet": readyIn,
    ".leaves span": leaves,
    ".leaves .quiet": leavesIn,
    ".charge-now": car.charge_now ? "Let it wait" : "Charge now",
  };
  for (const [selector, text] of Object.entries(texts)) write($(selector, row), text);
  row.car = car;
  $(".badge", row).dataset.evidence = evidenceOf(car);
  $(".badge", row).hidden = state !== "charging";
  row.dataset.tone = toneOf(car);
  $(".why", row).title = `${car.evidence}, at ${when(Date.parse(car.evidence_at))}`;
  $(".name", row).title = `${car.charger_id}, ${car.session_id}`;
  const goalKwh = hasPromise(car) ? car.promised_kwh : car.energy_kwh;
  $("progress", row).value = goalKwh ? (car.delivered_kwh - car.refill_kwh) / goalKwh : 0;
  $("progress", row).hidden = isUnknown(car, "energy_kwh");
  $("progress", row).ariaLabel = `Progress of ${nameOf(car.charger_id)}`;
  for (const button of $$("button", row)) button.ariaLabel = `${button.textContent}: ${nameOf(car.charger_id)}`;
  const chargeNow = $(".charge-now", row);
  chargeNow.hidden = state === "done" && chargeNow !== document.activeElement;
}

for (const control of $$("#filter, #search")) {
  control.addEventListener("input", () => {
    rows = FIRST_ROWS;
    draw();
  });
}

$("#more").addEventListener("click", () => {
  const firstNew = rows;
  rows += MORE_ROWS;
  draw();
  // The button may be gone now; the keyboard carries on from the first new row.
  Object.assign($("#car-list").children[firstNew], { tabIndex: -1 }).focus({ preventScroll: true });
});
