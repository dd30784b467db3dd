// The page of drivers.

import { address, call, get, openSessions, segment } from "../../common/api.js";
import { act, closer, confirm, footer, popUp } from "../../common/dialogs.js";
import { count, make, number } from "../../common/dom.js";
import { ask, askForFile, optionsOf } from "../../common/forms.js";
import { byName } from "../../common/names.js";
import { button, card, copyable, facts, lit, paged, table } from "../../common/parts.js";
import { changeSite, confirmEnergy, nameOf, settings } from "../../common/site.js";
import { when } from "../../common/time.js";
import { PLAN_FIELDS, timesOf, withPlan } from "../../common/week.js";
import { send } from "../ocpp/station.js";
import { printCodes } from "../site/connectors.js";

const LANGUAGES = {
  "": "Not set",
  en: "English",
  de: "Deutsch",
  nl: "Nederlands",
  nb: "Norsk",
  fr: "Français",
  es: "Español",
};
const describePlan = (plan) =>
  plan.map(({ weekdays, time }) => `${weekdays.join(" ") || "daily"} by ${time.slice(0, 5)}`).join("; ") || null;

const DEFAULTS = [
  ...PLAN_FIELDS,
  { name: "default_departure", label: "Usually leaves at", type: "time", half: true },
  { name: "default_energy_kwh", label: "Usually needs, kWh", type: "number", min: 0, half: true },
  { name: "first_kwh", label: "Charge immediately up to, kWh", type: "number", min: 0, half: true },
  { name: "priority", label: "Priority (higher goes first)", type: "number", step: 1, half: true },
];

async function confirmChangedEnergy(values, old) {
  const changed = ["default_energy_kwh", "first_kwh"].filter((name) => values[name] !== old?.[name]);
  await confirmEnergy(Math.max(0, ...changed.map((name) => values[name])));
}

/** Offers to stop a blocked driver's session, since blocking refuses only the next start. */
async function offerToStop(driver_id) {
  const car = (await openSessions()).find((each) => each.driver_id === driver_id);
  const [, station, connector] = /^(.+)\/(\d+)$/.exec(car?.charger_id ?? "") ?? [];
  if (!station) return;
  await confirm(
    `Stop the session on ${nameOf(car.charger_id)} too?`,
    `${driver_id} is blocked, but is still charging there.`,
    "Stop it",
  );
  const { status } = await send(station, { command: "stop", connector: Number(connector) });
  return `${nameOf(car.charger_id)} answered: ${status}.`;
}

const details = (old) => [
  { name: "name", label: "Name", half: true },
  { name: "unit", label: "Flat or cost centre", half: true },
  { name: "email", label: "E-mail", half: true },
  { name: "language", label: "Language", type: "select", options: LANGUAGES, half: true },
  { name: "cards", label: "More RFID cards, with commas between" },
  {
    name: "price_group",
    label: "Price group",
    type: "select",
    half: true,
    options: {
      "": "Default",
      ...optionsOf([old?.price_group, ...settings.driver_prices.map(({ id }) => id)].filter(Boolean)),
    },
  },
  { name: "battery_kwh", label: "Battery, kWh", type: "number", min: 1, half: true },
  {
    name: "lend_kwh",
    label: "May lend, kWh",
    type: "number",
    min: 0,
    half: true,
    hint: "Below its level on arrival. Only if the driver agrees.",
  },
  {
    name: "solar_only",
    label: "Solar only, then top up in time",
    type: "select",
    half: true,
    options: { "": "The site's default", true: "Yes", false: "No" },
  },
];

/**
 * Returns a driver without the fields that only the service sets.
 * @param {Data} driver
 */
const settingsOf = ({ driver_id, visits, last_visit, listed, merged, ...own } = {}) => own;

function edit(old) {
  const oldId = old?.driver_id;
  ask({
    title: old ? `The driver ${old.name ?? oldId}` : "Add a driver",
    text: "What you leave empty follows the site's defaults. With a time and an energy target, the car gets a promise.",
    fields: [
      ...(old ? [] : [{ name: "driver_id", label: "RFID card id", required: true }]),
      ...details(old),
      ...DEFAULTS,
      {
        name: "never_pause",
        label: "Never pause this driver's car",
        type: "checkbox",
        hint: "For a car that falls asleep or sounds an alarm when charging is paused. It starts immediately.",
      },
      { name: "blocked", label: "Chargers refuse this card", type: "checkbox" },
    ],
    values: old && {
      ...old,
      ...timesOf(old.ready_by),
      cards: old.cards.join(", "),
      default_departure: old.default_departure?.slice(0, 5),
    },
    async run({ driver_id = oldId, cards, solar_only, ...values }) {
      await confirmChangedEnergy(values, old);
      const body = {
        ...settingsOf(old),
        ...withPlan(values, old?.ready_by),
        solar_only: solar_only && solar_only === "true",
        cards:
          cards
            ?.split(",")
            .map((id) => id.trim())
            .filter(Boolean) ?? [],
      };
      const saved = await call("PUT", `drivers/${segment(driver_id)}`, { body });
      if (saved.blocked && !old?.blocked) act(() => offerToStop(saved.driver_id));
      return `${driver_id} is saved, from their next arrival on.`;
    },
  });
}

async function forget({ driver_id }) {
  await confirm(
    `Forget ${driver_id}?`,
    "Their habits and settings are deleted, and their name is taken off past sessions and statements. A blocked card stays blocked until you add it again. This cannot be undone.",
    "Forget",
  );
  await call("DELETE", `drivers/${segment(driver_id)}`);
}

async function personalLink({ driver_id, name }) {
  await confirm(
    `Make a personal link for ${name ?? driver_id}?`,
    "It opens their plan and history. Any earlier link of theirs stops working.",
    "Make it",
  );
  const { url } = await call("POST", `personal-links/${segment(driver_id)}`);
  popUp(
    "Send this to the driver",
    copyable("Link", url),
    make("p", "It is shown only now.", { className: "quiet small" }),
    footer(closer("Done")),
  );
}

function importList() {
  askForFile({
    title: "Import drivers",
    text: "A file like the export: driver_id, and any of name, unit, email, language, cards, price_group, battery_kwh, blocked, lend_kwh and solar_only.",
    run: async (body) => `${count((await call("POST", "driver-list", { body })).drivers, "driver")} saved.`,
  });
}

function editRules() {
  ask({
    title: "Defaults for drivers",
    text: "What a driver does not say is estimated from past visits. Give a time and an energy target, and it is promised.",
    fields: [
      ...DEFAULTS,
      {
        name: "one_in",
        label: "May leave short: one visit in",
        type: "number",
        min: 1,
        half: true,
        hint: "How often a car that waited may leave with too little energy. A higher number saves less.",
      },
      {
        name: "caution",
        label: "Caution",
        type: "number",
        min: 0,
        required: true,
        half: true,
        hint: "Safety margin on the estimates. At 1 it adjusts itself.",
      },
      { name: "drivers_may_charge_now", label: "Drivers may choose to charge immediately", type: "checkbox" },
      { name: "only_listed_drivers", label: "Chargers accept only the cards that were added here", type: "checkbox" },
    ],
    values: {
      ...settings,
      ...timesOf(settings.ready_by),
      one_in: oneIn(),
      default_departure: settings.default_departure?.slice(0, 5),
    },
    async run({ one_in, ...values }) {
      await confirmChangedEnergy(values, settings);
      if (values.only_listed_drivers && !settings.only_listed_drivers) {
        await confirm(
          "Refuse all other cards?",
          "A driver whom nobody has added or edited here can no longer charge.",
          "Refuse them",
        );
      }
      await changeSite((site) => ({ ...withPlan(values, site.ready_by), let_down_share: one_in && 1 / one_in }));
      return "The defaults are saved.";
    },
  });
}

const oneIn = () => settings.let_down_share && Math.round(1 / settings.let_down_share);
const exportList = make("a", "Export");
const kwh = (energy) => (energy === null ? null : `${number(energy)} kWh`);
const rules = facts();

function cardOf({ blocked, listed }) {
  if (blocked) return lit("bad", "Blocked");
  if (listed) return lit("good", "Allowed");
  return settings.only_listed_drivers ? lit("warn", "Not added, so refused") : lit("", "Not added");
}

async function allow({ card: id }) {
  const known = await get(`drivers/${segment(id)}`).catch((error) => {
    if (error.status !== 404) throw error;
  });
  if (known?.blocked) return edit(known);
  await call("PUT", `drivers/${segment(id)}`, { body: settingsOf(known) });
  return `${id} may charge now.`;
}

const refused = table({
  key: (each) => each.card,
  columns: { Card: (each) => each.card, Refused: (each) => when(Date.parse(each.time)) },
  actions: [["Add", allow]],
  empty: "",
});
const refusedCard = card(
  "Refused RFID cards",
  "To add a new card, show it to a charger and find it here.",
  [],
  refused,
);
const drivers = table({
  key: (driver) => driver.driver_id,
  columns: {
    Driver: (d) => d.driver_id,
    Name: (d) => [d.name, d.unit].filter(Boolean).join(", ") || null,
    Card: cardOf,
    Visits: (d) => number(d.visits),
    "Last visit": (d) => d.last_visit && when(Date.parse(d.last_visit)),
    "Usually leaves": (d) => describePlan(d.ready_by) ?? d.default_departure?.slice(0, 5),
    "Usually needs": (d) => kwh(d.default_energy_kwh),
    Priority: (d) => d.priority,
  },
  actions: [
    ["Edit", edit],
    ["Link", personalLink],
    ["Forget", forget],
  ],
  empty: "A driver shows here after their first visit with a card.",
});
// The service pages them in the order of their characters, so more are fetched than are shown.
const SORTED_DRIVERS = 1000;
const load = paged(drivers, async (limit) => {
  const page = await get("drivers", { limit: Math.max(limit, SORTED_DRIVERS) });
  const all = page.drivers.sort((a, b) => byName(a.driver_id, b.driver_id));
  return [all.slice(0, limit), Boolean(page.next) || all.length > limit];
});

export const parts = [
  refusedCard,
  card("QR codes", "One for each connector. Drivers scan it to say when they leave and what they need.", [
    button("Print QR codes", printCodes),
  ]),
  card("Defaults for drivers", "", [button("Edit the defaults", editRules)], rules),
  card("Drivers", "", [exportList, button("Import", importList), button("Add a driver", () => edit())], drivers),
];

export async function refresh({ let_down }) {
  exportList.href = address("driver-list");
  rules.show({
    Departure:
      describePlan(settings.ready_by) ?? settings.default_departure?.slice(0, 5) ?? "Estimated from past visits",
    Energy: kwh(settings.default_energy_kwh) ?? "Estimated from past visits",
    "Charged immediately": kwh(settings.first_kwh),
    "May leave short after waiting":
      oneIn() && settings.caution === 1
        ? `One visit in ${number(oneIn())}`
        : `Not limited; caution is fixed at ${number(settings.caution, 2)}`,
    "Have left short after waiting": let_down.visits
      ? `About ${number(let_down.cars)} in ${count(let_down.visits, "visit")}`
      : "No visits yet",
    "Cards accepted": settings.only_listed_drivers ? "Only those added here" : "All that are not blocked",
  });
  const [{ cards }] = await Promise.all([get("refused-cards"), load()]);
  refused.show(cards);
  refusedCard.hidden = !cards.length;
}
