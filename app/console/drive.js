// The driver's page. The token after the # in its address authorises it, in place of a key.

import { $, $$, make, write } from "./common/dom.js";
import { LARGE_ENERGY_KWH, MIN_SHOWN_KWH } from "./common/thresholds.js";
import * as time from "./common/time.js";
import { timesOf, withTimes } from "./common/week.js";
import { language, number, say } from "./common/words.js";

const TIMEOUT_MS = 15_000;
const MIN_TARGET_KWH = 0.1;
const MIN_GAIN_PERCENT = 0.1;
const REFRESH_MS = 10_000;
const KWH_PER_KM = 0.2;
const DEFAULT_LEND_KWH = 10;
const TROUBLES = { faulted: "faulted", offline: "not_known", stopped_short: "stopped_short", paused: "paused" };
/** The key in `words/` that explains a car's reason. A reason that is not here gets no explanation. */
const WHY = {
  waiting_for_price: "why_price",
  waiting_for_room: "why_headroom",
  cheap: "why_cheap",
  not_known: "why_unknown",
  stopped_short: "why_replug",
  car_paused: "why_timer",
  lending: "why_lending",
  solar: "why_solar",
  waiting_for_sun: "why_sun",
};
const [form, choices, week, mail] = ["#plan", "#options", "#week", "#mail"].map((id) => $(id));
const edited = new Set();
let shown, car;
let asked = 0;

async function call(method, path, body) {
  const turn = ++asked;
  const answer = await fetch(`drive/${path}`, {
    method,
    headers: { "X-Driver-Link": encodeURIComponent(location.hash.slice(1)), "Content-Type": "application/json" },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => null);
  const content = await answer?.json().catch(() => null);
  if (!answer || !content) throw new Error(say("no_answer"));
  if (!answer.ok) throw Object.assign(new Error(describe(content, answer.status)), { status: answer.status });
  if (turn === asked) show(content);
}

function describe({ detail, errors: [fault] = [] }, status) {
  if (status === 404) return say("bad_link");
  if (fault?.field === "departure") return say(fault.message.includes("future") ? "bad_time" : "far_time");
  return fault?.message === "has ended" ? say("ended") : `${say("refused")} ${detail}`;
}

const isEstimated = (field) => car.estimated.includes(field);
const isUnknown = (field) => car.unknown.includes(field);
const isDone = () => ["charged", "car_full"].includes(car.reason);
/** Returns the energy gained since arrival. It is below zero while a lending car is under its level on arrival. */
const gainedKwh = () => car.delivered_kwh - car.refill_kwh;
const about = (what) => (isEstimated("energy_kwh") ? say("about", { what }) : what);
const wantedKwh = () => (isEstimated("energy_kwh") ? Math.ceil(car.energy_kwh) : Number(car.energy_kwh.toFixed(1)));
const money = (amount, digits = 2) => `${number(amount, digits, 2)} ${shown.currency ?? ""}`.trim();

function at(stamp) {
  const instant = new Date(stamp).getTime();
  const [day, clock] = time.toInput(instant).split("T");
  if (day === time.toInput(time.now).slice(0, 10)) return clock;
  if (day === time.toInput(time.midnight(-1)).slice(0, 10)) return say("tomorrow", { time: clock });
  return `${new Date(instant).toLocaleDateString(language, { timeZone: time.zone, weekday: "short", day: "numeric", month: "short" })} ${clock}`;
}

function show(charger) {
  time.setClock(Date.parse(charger.now), charger.timezone);
  write($("#charger"), charger.label || charger.charger_id || charger.personal?.name || say("your_car"));
  if (charger.car?.session !== car?.session) edited.clear();
  [shown, car] = [charger, charger.car];
  write($("#trouble"), charger.trouble ? say(charger.is_offline ? "charger_offline" : "charger_fault") : "");
  $("#trouble").hidden = !charger.trouble;
  $("#empty").hidden = Boolean(car);
  $("#car").hidden = form.hidden = !car;
  if (car) showCar();
  if (car) showForm();
  showChoices();
  showWeek();
  showPersonal();
}

/** Shows one line of the car's details, or hides it if it has no text. */
function fact(id, text) {
  write($(id), text || "");
  $(id).hidden = $(id).previousElementSibling.hidden = !text;
}

function showCar() {
  const { price } = shown;
  const ofGrid = car.held_by_grid && (car.held_until ? "why_grid_until" : "why_grid");
  const why = car.state === "faulted" ? "charger_fault" : ofGrid || WHY[car.reason];
  write($("#state"), state());
  write($("#why"), why && !shown.trouble ? say(why, { time: car.held_until && at(car.held_until) }) : "");
  Object.assign($("#progress"), {
    max: car.energy_kwh || 1,
    value: Math.max(gainedKwh(), 0),
    hidden: isUnknown("energy_kwh"),
  });
  const had = number(Math.max(gainedKwh(), 0));
  const energy = isUnknown("energy_kwh") ? had : say("of", { had, wanted: about(number(wantedKwh())) });
  fact("#energy", `${energy} kWh${car.soc_percent === null ? "" : ` · ${number(car.soc_percent, 0)} %`}`);
  const below = gainedKwh() < -MIN_SHOWN_KWH && say("below_arrival", { kwh: number(-gainedKwh()) });
  fact("#lent", car.lent_kwh > 0 && [`${number(car.lent_kwh)} kWh`, below].filter(Boolean).join(" · "));
  fact("#ready", ready());
  const isFixed = price && price.per_kwh !== null;
  const cost = price ? car.owed : car.cost === null ? null : car.cost - car.credit;
  fact(
    "#price",
    price && say(isFixed ? "per_kwh" : "cost_plus", { amount: money(price.per_kwh ?? price.cost_plus_per_kwh, 4) }),
  );
  fact("#cost", cost !== null && say("so_far", { amount: money(cost) }));
  // At a fixed price, the saving is the site's.
  fact("#saved", !isFixed && car.saving !== null && say("so_far", { amount: money(car.saving) }));
  const isOnTrack = !car.promise_text && !car.at_risk_kwh && !TROUBLES[car.state];
  $("#promise").dataset.tone = isOnTrack ? "good" : "warn";
  write($("#promise"), promise());
}

function state() {
  if (TROUBLES[car.state]) return say(TROUBLES[car.state]);
  if (isDone()) return say("charged");
  if (car.power_kw < 0) return say("lending", { kw: number(-car.power_kw) });
  if (car.power_kw) return say("may_charge", { kw: number(car.power_kw) });
  return car.planned_start ? say("waiting_until", { time: at(car.planned_start) }) : say("waiting");
}

function ready() {
  if (TROUBLES[car.state]) return say("not_known");
  if (isDone()) return say("now");
  if (car.promise_text || car.at_risk_kwh) return say("perhaps_not");
  return car.planned_end && !isUnknown("energy_kwh") ? about(at(car.planned_end)) : say("not_known");
}

function promise() {
  if (isEstimated("departure") || isEstimated("energy_kwh")) return "";
  const promised = say("promised", { kwh: number(car.promised_kwh), time: at(car.departure) });
  return [
    promised,
    car.promise_text && say("no_more"),
    car.at_risk_kwh && say("at_risk", { kwh: number(car.at_risk_kwh) }),
  ]
    .filter(Boolean)
    .join(" ");
}

function quickChoices() {
  const next = (clock) =>
    [0, -1]
      .flatMap((days) => time.fromInput(`${time.toInput(time.midnight(days)).slice(0, 10)}T${clock}`))
      .find((instant) => instant > time.now);
  const named = ["17:00", "07:00"]
    .map(next)
    .filter((instant) => instant !== undefined)
    .sort((a, b) => a - b);
  return [[say("in_hours", { hours: 2 }), time.now + 2 * time.HOUR], ...named.map((instant) => [at(instant), instant])];
}

function showForm() {
  const { departure, amount, unit, battery_kwh, soc_percent, now } = form.elements;
  $("#guess").hidden = !isEstimated("departure") && !isEstimated("energy_kwh");
  write($("#guess"), say(car.unknown.length ? "say" : "estimates"));
  if (!edited.has(form)) {
    [departure.value, amount.value, unit.value] = [time.toInput(Date.parse(car.departure)), wantedKwh(), "kwh"];
    [battery_kwh.value, soc_percent.value] = [shown.battery_kwh ?? "", car.soc_percent ?? ""];
    showUnit();
  }
  quickChoices().forEach(([text, instant], place) => {
    const choice = $("#quick").children[place] ?? $("#quick").appendChild(make("button", "", { type: "button" }));
    write(choice, text);
    choice.onclick = () => {
      departure.value = time.toInput(instant);
      edited.add(form);
    };
  });
  now.hidden = !shown.may_charge_now && !car.charge_now;
  write(now, say(car.charge_now ? "wait_again" : "charge_now"));
}

function showUnit() {
  const { battery, unit, amount } = form.elements;
  battery.hidden = battery.disabled = unit.value !== "percent";
  amount.max = battery.hidden ? "" : 100;
}

/** Converts what was typed into a total for this session. A percent follows the charger's own figure, if it sends one. */
function wanted() {
  const { amount, unit, battery_kwh, soc_percent } = form.elements;
  if (unit.value === "kwh") return { energy_kwh: amount.valueAsNumber };
  if (unit.value === "km")
    return { energy_kwh: Math.max(gainedKwh() + amount.valueAsNumber * KWH_PER_KM, MIN_TARGET_KWH) };
  const more =
    (Math.max(amount.valueAsNumber - soc_percent.valueAsNumber, MIN_GAIN_PERCENT) / 100) * battery_kwh.valueAsNumber;
  return {
    energy_kwh: Math.max(gainedKwh() + more, MIN_TARGET_KWH),
    target_soc_percent: amount.valueAsNumber,
    battery_kwh: battery_kwh.valueAsNumber,
  };
}

/** Shows the solar and lending choices: for this car, and with a personal link for later visits too. */
function showChoices() {
  const { solar_only, lends, lend_kwh, always } = choices.elements;
  const own = car ?? shown.personal;
  // A choice that is in force can always be taken back.
  $("#solar").hidden = !shown.has_solar && !own?.solar_only;
  $("#lends").hidden = $("#lend-terms").hidden = !(car?.may_lend || (shown.personal?.lend_kwh ?? 0) > 0);
  $("#always").hidden = !(car && shown.personal);
  choices.hidden = !own || ($("#solar").hidden && $("#lends").hidden);
  if (choices.hidden) return;
  const wear = shown.lending_wear_per_kwh > 0 && say("lend_wear", { amount: money(shown.lending_wear_per_kwh, 4) });
  const needsPlan = car && isEstimated("departure") && say("lend_needs_time");
  write($("#lend-terms"), [say("lend_terms"), wear, needsPlan].filter(Boolean).join(" "));
  if (!edited.has(choices))
    [solar_only.checked, lends.checked, lend_kwh.value, always.checked] = [
      own.solar_only,
      own.lend_kwh > 0,
      own.lend_kwh || DEFAULT_LEND_KWH,
      false,
    ];
  $("#lend-depth").hidden = lend_kwh.disabled = $("#lends").hidden || !lends.checked;
}

async function saveChoices() {
  const { solar_only, lends, lend_kwh, always } = choices.elements;
  const body = {
    ...(!$("#solar").hidden && { solar_only: solar_only.checked }),
    ...(!$("#lends").hidden && { lend_kwh: lends.checked ? lend_kwh.valueAsNumber : 0 }),
  };
  const isForLaterVisits = !car || always.checked;
  const isSaved =
    (!car || (await change(choices, "car", body))) && (!isForLaterVisits || (await change(choices, "settings", body)));
  write($("#choices-saved"), isSaved ? say("is_saved") : "");
}

function showWeek() {
  week.hidden = !shown.ready_by;
  if (week.hidden) return;
  const plan = shown.ready_by.length ? shown.ready_by : shown.proposed_ready_by;
  write($("#week-text"), say(shown.ready_by.length ? "has_plan" : plan.length ? "proposal" : "no_plan"));
  if (edited.has(week)) return;
  for (const [name, clock] of Object.entries(timesOf(plan))) week.elements[name].value = clock ?? "";
}

function showPersonal() {
  const { personal } = shown;
  mail.hidden = !personal;
  $("#past").hidden = !personal?.past.length;
  if (!personal) return;
  if (!edited.has(mail))
    [mail.elements.email.value, mail.elements.mail_when_stopped.checked] = [
      personal.email ?? "",
      personal.mail_when_stopped,
    ];
  const lines = personal.past.flatMap(({ arrival, energy_kwh, owed }) => [
    make("dt", at(arrival)),
    make("dd", `${number(energy_kwh)} kWh${owed === null ? "" : ` · ${money(owed)}`}`),
  ]);
  $("#past dl").replaceChildren(...lines);
}

/** Sends a change, and returns whether it was accepted. */
async function change(within, path, body) {
  write($(".error", within), "");
  try {
    await call("PATCH", path, { session: car?.session, ...body });
    return true;
  } catch (error) {
    write($(".error", within), error.message);
    return false;
  }
}

async function refresh() {
  try {
    await call("GET", "car");
  } catch (error) {
    write($("#trouble"), error.message);
    $("#trouble").hidden = false;
    if (error.status === 404) for (const card of $$(".card")) card.hidden = true;
  }
}

function onSubmit(own, action) {
  own.addEventListener("input", () => edited.add(own));
  own.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

onSubmit(form, async () => {
  // Of a time that the clocks show twice, the first is the safe one.
  const [leaves] = time.fromInput(form.elements.departure.value);
  if (!leaves) return write($(".error", form), say("skipped_time"));
  const need = wanted();
  if (need.energy_kwh > LARGE_ENERGY_KWH && !confirm(say("large_need", { kwh: number(need.energy_kwh) }))) return;
  if (await change(form, "car", { departure: time.iso(leaves), ...need }))
    $("#car").scrollIntoView({ block: "nearest" });
});
onSubmit(choices, saveChoices);
choices.addEventListener("input", () => {
  write($("#choices-saved"), "");
  showChoices();
});
onSubmit(week, () =>
  change(week, "settings", { ready_by: withTimes(shown.ready_by, Object.fromEntries(new FormData(week))) }),
);
onSubmit(mail, async () => {
  const { email, mail_when_stopped } = mail.elements;
  const isSaved = await change(mail, "settings", {
    email: email.value || null,
    mail_when_stopped: mail_when_stopped.checked,
    language,
  });
  write($("#mail-saved"), isSaved ? say("is_saved") : "");
});
mail.addEventListener("input", () => (mail.elements.email.required = mail.elements.mail_when_stopped.checked));
form.elements.unit.addEventListener("change", showUnit);
form.elements.now.addEventListener("click", () => change(form, "car", { charge_now: !car.charge_now }));
addEventListener("hashchange", () => location.reload());
document.addEventListener("visibilitychange", () => document.hidden || refresh());
setInterval(() => document.hidden || refresh(), REFRESH_MS);
refresh();
