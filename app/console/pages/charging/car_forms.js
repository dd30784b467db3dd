// Adding and changing cars.

import { call, changeCar } from "../../common/api.js";
import { attempt, changed, confirm, onOpen, onSubmit, open, refuse } from "../../common/dialogs.js";
import { $, number, toast, write } from "../../common/dom.js";
import { byName, withShortIds } from "../../common/names.js";
import { confirmEnergy, nameOf, settings } from "../../common/site.js";
import * as time from "../../common/time.js";
import { carOn } from "./cars.js";

const [add, edit] = ["#add", "#edit"].map((id) => $(`${id} form`));

function setDeparture(form, instant) {
  form.departure.value = time.toInput(instant);
  offerBoth(form);
  form.which.selectedIndex = time.fromInput(form.departure.value).findLastIndex((at) => at <= instant);
}

function offerBoth({ departure, which }) {
  const instants = departure.validity.valid ? time.fromInput(departure.value) : [];
  const text = (at, i) => `The ${i ? "second" : "first"} time (${time.offsetName(at)})`;
  which.replaceChildren(...instants.map((at, i) => new Option(text(at, i), String(at))));
  which.parentElement.hidden = instants.length < 2;
}

function departureOf(form) {
  if (!form.which.value) throw refuse("departure", "the clocks skip that time; choose one before or after");
  const instant = Number(form.which.value);
  if (instant <= time.now)
    throw refuse("departure", `must be after the site's present time, ${time.date(time.now)} ${time.clock(time.now)}`);
  return time.iso(instant);
}

function promise(car) {
  const text = `${nameOf(car.charger_id)} is promised ${number(car.promised_kwh)} kWh by ${time.when(Date.parse(car.departure))}.`;
  return `${text} ${car.promise_text ?? ""}`.trim();
}

for (const form of [add, edit]) {
  form.departure.max = "2199-12-31T23:59";
  form.departure.addEventListener("input", () => offerBoth(form));
}

let generatedId;
onOpen($("#add"), () => {
  add.reset();
  $("#connectors").replaceChildren(
    ...settings.chargers
      .map(({ id }) => id)
      .sort(byName)
      .slice(0, 500)
      .map((id) => new Option(id)),
  );
  setDeparture(add, Math.ceil(time.now / time.HOUR + 8) * time.HOUR);
  // One id for every try, so that a retry after a lost answer adds no second car.
  generatedId = `car-${crypto.getRandomValues(new Uint32Array(1))[0].toString(36)}`;
});
onSubmit(add, async () => {
  const body = {
    session_id: add.session_id.value.trim() || generatedId,
    charger_id: add.charger_id.value.trim(),
    departure: departureOf(add),
    energy_kwh: add.energy_kwh.valueAsNumber,
    max_power_kw: add.max_power_kw.valueAsNumber,
  };
  await confirmEnergy(body.energy_kwh, "Add it");
  const there = carOn(body.charger_id);
  if (there && there.session_id !== body.session_id) {
    await confirm(
      `End the session on ${nameOf(there.charger_id)}?`,
      `The car that is there has had ${number(there.delivered_kwh)} kWh, and gets no more.`,
      "End it, and add this car",
    );
  }
  return promise(await call("POST", "arrivals", { body }));
});

// An edit sends only the fields that were changed, so it undoes nobody else's.
let edited, shown;
$("#car-list").addEventListener("click", async ({ target }) => {
  const car = target.closest(".car")?.car;
  if (target.matches(".edit")) {
    write($("h2", edit), withShortIds(`The car on ${nameOf(car.charger_id)}`));
    setDeparture(edit, Date.parse(car.departure));
    edit.energy_kwh.value = Number(car.energy_kwh.toFixed(3));
    edit.never_pause.checked = car.never_pause;
    [edited, shown] = [car, { which: edit.which.value, energy: edit.energy_kwh.value }];
    open($("#edit"));
  } else if (target.matches(".charge-now")) {
    try {
      const { reason_text } = await changeCar(car.session_id, { charge_now: !car.charge_now });
      toast(`${nameOf(car.charger_id)}: ${reason_text}`);
    } catch (error) {
      toast(`${nameOf(car.charger_id)}: ${error.message}`);
    }
    changed();
  }
});
onSubmit(edit, async () => {
  const body = {};
  if (edit.which.value !== shown.which) body.departure = departureOf(edit);
  if (edit.energy_kwh.value !== shown.energy) body.energy_kwh = edit.energy_kwh.valueAsNumber;
  if (edit.never_pause.checked !== edited.never_pause) body.never_pause = edit.never_pause.checked;
  await confirmEnergy(body.energy_kwh, "Save anyway");
  if (body.energy_kwh < edited.energy_kwh || Date.parse(body.departure) < Date.parse(edited.departure)) {
    await confirm(
      "This car may get less",
      "An earlier departure or a smaller amount replaces what it was promised.",
      "Save anyway",
    );
  }
  return Object.keys(body).length ? promise(await changeCar(edited.session_id, body)) : "";
});
edit.left.addEventListener("click", () =>
  attempt(edit, async () => {
    await confirm(
      `End the session on ${nameOf(edited.charger_id)}?`,
      `The car has had ${number(edited.delivered_kwh)} kWh. It gets no more, even if it is still plugged in.`,
      "End the session",
    );
    const car = await call("POST", "departures", { body: { session_id: edited.session_id } });
    return `${nameOf(car.charger_id)} has left with ${number(car.delivered_kwh)} kWh.`;
  }),
);
