// The driver's page. The token after the # in its address stands in for a key.

import { $, money, number, write } from "./common/dom.js";
import { fromInput, iso, setClock, toInput, when } from "./common/time.js";

const EVERY_MS = 10_000;
const FIELDS = { departure: "The time", energy_kwh: "The energy", session: "This session", link: "This link" };
const TROUBLES = { faulted: "Not charging", offline: "Not known", stopped_short: "Stopped early", paused: "The car is not drawing" };
const form = $("#plan");
let car = null;
let isEdited = false;
let asked = 0;

async function call(method, body) {
  const turn = ++asked;
  const answer = await fetch("drive/car", {
    method,
    headers: { "X-Driver-Link": encodeURIComponent(location.hash.slice(1)), "Content-Type": "application/json" },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(15_000),
  }).catch(() => {
    throw new Error("The site does not answer. What you see may be out of date.");
  });
  const content = await answer.json().catch(() => ({ detail: "The site does not answer." }));
  if (!answer.ok) throw Object.assign(new Error(inWords(content)), { status: answer.status });
  if (turn === asked) show(content);
}

function inWords({ detail, errors: [fault] = [] }) {
  if (!FIELDS[fault?.field]) return detail;
  return `${FIELDS[fault.field]} ${fault.message.replace(/; it is now.*/, "").replace(/^a stay/, "is too far off: a stay")}.`;
}

function show(charger) {
  setClock(Date.parse(charger.now), charger.timezone);
  write($("#charger"), charger.label ?? charger.charger_id);
  if (charger.car?.session !== car?.session) isEdited = false;
  car = charger.car;
  write($("#trouble"), charger.trouble ?? "");
  $("#trouble").hidden = !charger.trouble;
  $("#empty").hidden = Boolean(car);
  $("#car").hidden = form.hidden = !car;
  if (!car) return;
  showCar(charger.currency);
  showForm(charger.may_charge_now);
}

const isGuess = (field) => car.estimated.includes(field);
const isUnknown = (field) => car.unknown.includes(field);
const isDone = () => ["charged", "car_full"].includes(car.reason);
const about = () => (isGuess("energy_kwh") ? "about " : "");
const wantedKwh = () => (isGuess("energy_kwh") ? Math.ceil(car.energy_kwh) : Number(car.energy_kwh.toFixed(1)));
const at = (time) => when(Date.parse(time));

function showCar(currency) {
  write($("#state"), state());
  write($("#why"), car.reason_text);
  Object.assign($("#progress"), { max: car.energy_kwh || 1, value: car.delivered_kwh, hidden: isUnknown("energy_kwh") });
  const goal = isUnknown("energy_kwh") ? "" : ` of ${about()}${number(wantedKwh())}`;
  write($("#energy"), `${number(car.delivered_kwh)}${goal} kWh`);
  write($("#ready"), ready());
  write($("#saved"), car.saving === null ? "Not known" : `${money(car.saving, currency)} so far`);
  const isWhole = !car.promise_text && !car.at_risk_kwh && !TROUBLES[car.state];
  $("#promise").dataset.tone = isWhole ? "good" : "warn";
  write($("#promise"), promise());
}

function state() {
  if (TROUBLES[car.state]) return TROUBLES[car.state];
  if (isDone()) return "Charged";
  if (car.power_kw) return `May charge at up to ${number(car.power_kw)} kW`;
  return car.planned_start ? `Waiting until about ${at(car.planned_start)}` : "Waiting";
}

function ready() {
  if (TROUBLES[car.state]) return "Not known";
  if (isDone()) return "Now";
  if (car.promise_text || car.at_risk_kwh) return "Perhaps not in full";
  return car.planned_end && !isUnknown("energy_kwh") ? `${about()}${at(car.planned_end)}` : "Not known";
}

function promise() {
  if (isGuess("departure") || isGuess("energy_kwh")) return "";
  const risk = car.at_risk_kwh ? `${TROUBLES[car.state] ? "" : "The site has lost capacity, so "}${number(car.at_risk_kwh)} kWh of that is at risk.` : "";
  return [`Promised: ${number(car.promised_kwh)} kWh by ${at(car.departure)}.`, car.promise_text, risk].join(" ").trim();
}

function showForm(mayChargeNow) {
  const { departure, energy_kwh: energy, now } = form.elements;
  $("#guess").hidden = !isGuess("departure") && !isGuess("energy_kwh");
  write($("#guess"), car.unknown.length ? "Say when you leave and what you need, to get a promise." : "These are our estimates. Confirm or change them to get a promise.");
  if (!isEdited) {
    departure.value = toInput(Date.parse(car.departure));
    energy.value = wantedKwh();
  }
  now.hidden = !mayChargeNow && !car.charge_now;
  write(now, car.charge_now ? "Wait for cheaper power again" : "Charge now");
}

async function change(body) {
  write($(".error", form), "");
  try {
    await call("PATCH", { session: car.session, ...body });
    $("#car").scrollIntoView({ block: "nearest" });
  } catch (error) {
    write($(".error", form), error.message);
  }
}

async function refresh() {
  try {
    await call("GET");
  } catch (error) {
    write($("#trouble"), error.message);
    $("#trouble").hidden = false;
    if (error.status === 404) $("#car").hidden = form.hidden = $("#empty").hidden = true;
  }
}

form.addEventListener("input", () => (isEdited = true));
form.addEventListener("submit", (event) => {
  event.preventDefault();
  // Of a time that the clocks show twice, the first is the safe one.
  const [leaves] = fromInput(form.elements.departure.value);
  if (!leaves) return write($(".error", form), "The clocks skip that time.");
  change({ departure: iso(leaves), energy_kwh: form.elements.energy_kwh.valueAsNumber });
});
form.elements.now.addEventListener("click", () => change({ charge_now: !car.charge_now }));
addEventListener("hashchange", () => location.reload());
document.addEventListener("visibilitychange", () => document.hidden || refresh());
setInterval(() => document.hidden || refresh(), EVERY_MS);
refresh();
