// The page of drivers.

import { call, get, openSessions, segment } from "../common/api.js";
import { act, confirm } from "../common/dialogs.js";
import { number } from "../common/dom.js";
import { ask } from "../common/forms.js";
import { button, card, facts, lit, paged, table } from "../common/parts.js";
import { changeSite, nameOf, settings } from "../common/site.js";
import { when } from "../common/time.js";
import { send } from "./station.js";

const DEFAULTS = [
  { name: "default_departure", label: "Usually leaves at", type: "time", half: true },
  { name: "default_energy_kwh", label: "Usually needs, kWh", type: "number", min: 0, half: true },
  { name: "first_kwh", label: "Gets at once, kWh", type: "number", min: 0, half: true },
  { name: "priority", label: "Priority (higher goes first)", type: "number", step: 1, half: true },
];

/** Blocking a card refuses its next start, and leaves a running session alone. */
async function offerToStop(driver_id) {
  const car = (await openSessions()).find((each) => each.driver_id === driver_id);
  const [, station, connector] = /^(.+)\/(\d+)$/.exec(car?.charger_id ?? "") ?? [];
  if (!station) return;
  await confirm(`Stop the session on ${nameOf(car.charger_id)} too?`, `${driver_id} is blocked, but is still charging there.`, "Stop it");
  const { status } = await send(station, { command: "stop", connector: Number(connector) });
  return `${nameOf(car.charger_id)} answered: ${status}.`;
}

function edit(old) {
  ask({
    title: old ? `The driver ${old.driver_id}` : "Add a driver",
    text: "What you leave empty follows the site's rules. With a time and an energy, the car gets a promise.",
    fields: [...(old ? [] : [{ name: "driver_id", label: "Card id", required: true }]), ...DEFAULTS, { name: "blocked", label: "Chargers refuse this card", type: "checkbox" }],
    values: old && { ...old, default_departure: old.default_departure?.slice(0, 5) },
    async run({ driver_id = old.driver_id, ...body }) {
      const saved = await call("PUT", `drivers/${segment(driver_id)}`, { body: { never_pause: old?.never_pause, ...body } });
      if (saved.blocked && !old?.blocked) act(() => offerToStop(saved.driver_id));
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

function cardOf({ blocked, listed }) {
  if (blocked) return lit("bad", "Blocked");
  if (listed) return lit("good", "Allowed");
  return settings.only_listed_drivers ? lit("warn", "Only seen, so refused") : lit("", "Only seen");
}

async function allow({ card: id }) {
  const known = await get(`drivers/${segment(id)}`).catch((error) => {
    if (error.status !== 404) throw error;
  });
  if (known?.blocked) return edit(known);
  await call("PUT", `drivers/${segment(id)}`, { body: {} });
  return `${id} may charge now.`;
}

const refused = table({
  key: (each) => each.card,
  columns: { Card: (each) => each.card, Refused: (each) => when(Date.parse(each.time)) },
  actions: [["Add", allow]],
  empty: "",
});
const refusedCard = card("Refused cards", "To add a new card, show it to a charger and find it here.", [], refused);
const drivers = table({
  key: (driver) => driver.driver_id,
  columns: {
    Driver: (d) => d.driver_id,
    Card: cardOf,
    Visits: (d) => number(d.visits),
    "Last visit": (d) => d.last_visit && when(Date.parse(d.last_visit)),
    "Usually leaves": (d) => d.default_departure?.slice(0, 5),
    "Usually needs": (d) => kwh(d.default_energy_kwh),
    Priority: (d) => d.priority,
  },
  actions: [["Edit", edit], ["Forget", forget]],
  empty: "A driver shows here after their first visit with a card.",
});
const load = paged(drivers, (limit) => get("drivers", { limit }).then((page) => [page.drivers, page.next]));

export const parts = [
  card("Drivers who say nothing", "", [button("Change the rules", editRules)], rules),
  refusedCard,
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
  const [{ cards }] = await Promise.all([get("refused-cards"), load()]);
  refused.show(cards);
  refusedCard.hidden = !cards.length;
}
