// What an operator can do to cars and settings.

import { Refusal, address, call, changeCar, get } from "./api.js";
import { carOn } from "./cars.js";
import { attempt, changed, onOpen, onSubmit, open } from "./dialogs.js";
import { $, $$, make, number, toast, write } from "./dom.js";
import { POLICIES, periodStart } from "./policies.js";
import * as time from "./time.js";

const [add, edit, settings] = ["#add", "#edit", "#settings"].map((id) => $(`${id} form`));

function setDeparture(form, instant) {
  form.departure.value = time.toInput(instant);
  offerBoth(form);
  form.which.selectedIndex = time.fromInput(form.departure.value).findLastIndex((at) => at <= instant);
}

function offerBoth({ departure, which }) {
  const instants = departure.validity.valid ? time.fromInput(departure.value) : [];
  const text = (at, i) => `The ${i ? "second" : "first"} time (${time.offsetName(at)})`;
  which.replaceChildren(...instants.map((at, i) => new Option(text(at, i), at)));
  which.parentElement.hidden = instants.length < 2;
}

function departureOf(form) {
  const refuse = (message) => new Refusal(422, message, { field: "departure", message });
  if (!form.which.value) throw refuse("the clocks skip that time; choose one before or after");
  const instant = Number(form.which.value);
  if (instant <= time.now) throw refuse(`must be after the site's present time, ${time.date(time.now)} ${time.clock(time.now)}`);
  return time.iso(instant);
}

function promise(car) {
  const text = `${car.charger_id} is promised ${number(car.promised_kwh)} kWh by ${time.when(Date.parse(car.departure))}.`;
  return `${text} ${car.promise_text ?? ""}`.trim();
}

for (const form of [add, edit]) {
  form.departure.max = "2199-12-31T23:59";
  form.departure.addEventListener("input", () => offerBoth(form));
}

let spareId;
onOpen($("#add"), () => {
  add.reset();
  write($(".warning", add), "");
  setDeparture(add, Math.ceil(time.now / time.HOUR + 8) * time.HOUR);
  // One id for every try, so that a retry after a lost answer adds no second car.
  spareId = `car-${crypto.getRandomValues(new Uint32Array(1))[0].toString(36)}`;
});
add.charger_id.addEventListener("input", () => {
  const there = carOn(add.charger_id.value.trim());
  write($(".warning", add), there ? `This ends the stay of ${there.session_id}, which is on that charger.` : "");
});
onSubmit(add, async () => {
  const body = {
    session_id: add.session_id.value.trim() || spareId,
    charger_id: add.charger_id.value.trim(),
    departure: departureOf(add),
    energy_kwh: add.energy_kwh.valueAsNumber,
    max_power_kw: add.max_power_kw.valueAsNumber,
  };
  return promise(await call("POST", "arrivals", { body }));
});

// An edit sends only the fields that were changed, so it undoes nobody else's.
let edited, shown;
$("#car-list").addEventListener("click", async ({ target }) => {
  const car = target.closest(".car")?.car;
  if (target.matches(".edit")) {
    write($("h2", edit), `${car.charger_id} · ${car.session_id}`);
    setDeparture(edit, Date.parse(car.departure));
    edit.energy_kwh.value = Number(car.energy_kwh.toFixed(3));
    [edited, shown] = [car, { which: edit.which.value, energy: edit.energy_kwh.value }];
    open($("#edit"));
  } else if (target.matches(".hurry")) {
    try {
      const { reason_text } = await changeCar(car.session_id, { charge_now: !car.charge_now });
      toast(`${car.charger_id}: ${reason_text}`);
    } catch (error) {
      toast(`${car.charger_id}: ${error.message}`);
    }
    changed();
  }
});
onSubmit(edit, async () => {
  const body = {};
  if (edit.which.value !== shown.which) body.departure = departureOf(edit);
  if (edit.energy_kwh.value !== shown.energy) body.energy_kwh = edit.energy_kwh.valueAsNumber;
  return Object.keys(body).length ? promise(await changeCar(edited.session_id, body)) : "";
});
edit.left.addEventListener("click", () =>
  attempt(edit, async () => {
    const car = await call("POST", "departures", { body: { session_id: edited.session_id } });
    return `${car.charger_id} has left with ${number(car.delivered_kwh)} kWh.`;
  }),
);

let before;
const explainPolicy = () => write($("#policy-text"), POLICIES[settings.policy.value]);
settings.policy.append(...Object.keys(POLICIES).map((name) => new Option(name)));
settings.policy.addEventListener("input", explainPolicy);
$("#zones").append(...["UTC", ...Intl.supportedValuesOf("timeZone")].map((value) => make("option", "", { value })));
onOpen($("#settings"), async () => {
  before = await get("site");
  for (const name of ["limit_kw", "timezone", "policy"]) settings[name].value = before[name] ?? "";
  explainPolicy();
});
onSubmit(settings, async () => {
  const wanted = {
    limit_kw: settings.limit_kw.value ? settings.limit_kw.valueAsNumber : null,
    timezone: settings.timezone.value.trim(),
    policy: settings.policy.value,
  };
  const body = Object.fromEntries(Object.entries(wanted).filter(([name, value]) => value !== before[name]));
  await call("PATCH", "site", { body });
  return "The settings are saved.";
});

onOpen($("#download"), () => {
  for (const link of $$("#download a[download]")) {
    const rows = link.dataset.path === "sessions" ? { state: "all" } : { start: periodStart() };
    link.href = address(link.dataset.path, { format: "csv", ...rows });
  }
  $("#statement").href = address("statement-page");
});

$("#codes").addEventListener("click", async () => {
  try {
    await call("POST", "driver-links", { body: {} });
    location.assign(address("driver-sheet"));
  } catch (error) {
    toast(error.message);
  }
});
