// The page of drivers.

import { call, get, segment } from "../common/api.js";
import { confirm } from "../common/dialogs.js";
import { number } from "../common/dom.js";
import { ask } from "../common/forms.js";
import { button, card, facts, lit, paged, table } from "../common/parts.js";
import { changeSite, settings } from "../common/site.js";
import { when } from "../common/time.js";

const DEFAULTS = [
  { name: "default_departure", label: "Usually leaves at", type: "time", half: true },
  { name: "default_energy_kwh", label: "Usually needs, kWh", type: "number", min: 0, half: true },
  { name: "first_kwh", label: "Gets at once, kWh", type: "number", min: 0, half: true },
  { name: "priority", label: "Priority (higher goes first)", type: "number", step: 1, half: true },
];

function edit(old) {
  ask({
    title: old ? `The driver ${old.driver_id}` : "Add a driver",
    text: "What you leave empty follows the site's rules. With a time and an energy, the car gets a promise.",
    fields: [...(old ? [] : [{ name: "driver_id", label: "Card id", required: true }]), ...DEFAULTS, { name: "blocked", label: "Chargers refuse this card", type: "checkbox" }],
    values: old && { ...old, default_departure: old.default_departure?.slice(0, 5) },
    async run({ driver_id = old.driver_id, ...body }) {
      await call("PUT", `drivers/${segment(driver_id)}`, { body });
      return `${driver_id} is saved, from their next arrival on.`;
    },
  });
}

async function forget({ driver_id }) {
  await confirm(`Forget ${driver_id}?`, "Their habits and settings are deleted, and their name is taken off past sessions and statements. This cannot be undone.", "Forget");
  await call("DELETE", `drivers/${segment(driver_id)}`);
}

function editRules() {
  ask({
    title: "Rules for all drivers",
    text: "What a driver does not say is estimated from past visits. Give a time and an energy, and it is promised.",
    fields: [
      ...DEFAULTS,
      { name: "caution", label: "Caution", type: "number", min: 0, required: true, hint: "1 by default. At 2, fewer cars leave short and less is saved; at 0.5, the reverse." },
      { name: "drivers_may_charge_now", label: "Drivers may choose to charge at once", type: "checkbox" },
      { name: "only_listed_drivers", label: "Chargers accept only the cards that were added here", type: "checkbox" },
    ],
    values: { ...settings, default_departure: settings.default_departure?.slice(0, 5) },
    async run(values) {
      if (values.only_listed_drivers && !settings.only_listed_drivers) {
        await confirm("Refuse all other cards?", "A driver whom nobody has added or edited here can no longer charge.", "Refuse them");
      }
      await changeSite(() => values);
      return "The rules are saved.";
    },
  });
}

const kwh = (energy) => (energy === null ? null : `${number(energy)} kWh`);
const rules = facts();
const drivers = table({
  key: (driver) => driver.driver_id,
  columns: {
    Driver: (d) => d.driver_id,
    Visits: (d) => number(d.visits),
    "Last visit": (d) => d.last_visit && when(Date.parse(d.last_visit)),
    "Usually leaves": (d) => d.default_departure?.slice(0, 5),
    "Usually needs": (d) => kwh(d.default_energy_kwh),
    Priority: (d) => (d.blocked ? lit("bad", "Blocked") : d.priority),
  },
  actions: [["Edit", edit], ["Forget", forget]],
  empty: "A driver shows here after their first visit with a card.",
});
const load = paged(drivers, (limit) => get("drivers", { limit }).then((page) => [page.drivers, page.next]));

export const parts = [
  card("Drivers who say nothing", "", [button("Change the rules", editRules)], rules),
  card("Drivers", "", [button("Add a driver", () => edit())], drivers),
];

export async function refresh() {
  rules.show({
    Departure: settings.default_departure?.slice(0, 5) ?? "Estimated from past visits",
    Energy: kwh(settings.default_energy_kwh) ?? "Estimated from past visits",
    "Given at once": kwh(settings.first_kwh),
    "Caution against early departures": `${number(settings.caution, 2)} (1 is usual)`,
    "Cards accepted": settings.only_listed_drivers ? "Only those added here" : "All but the blocked",
  });
  await load();
}
