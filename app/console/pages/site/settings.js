// The page of the site's own settings.

import { confirm } from "../../common/dialogs.js";
import { $, make, number } from "../../common/dom.js";
import { ask, optionsOf } from "../../common/forms.js";
import { button, card, facts } from "../../common/parts.js";
import { changeSite, confirmLessPower, confirmMorePower, isLower, price, settings } from "../../common/site.js";
import { timeZones } from "../../common/zones.js";
import { POLICIES } from "../history/policies.js";
import { mqttCard, showMqtt } from "../mqtt.js";
import { describeMainFuses } from "./circuits.js";
import { outsideCard, showOutside } from "./outside.js";

$("#currencies").append(...Intl.supportedValuesOf("currency").map((value) => make("option", "", { value })));

export function editTimeZone() {
  const isUnset = settings.timezone === "UTC" && !settings.currency;
  const shown = isUnset ? { timezone: Intl.DateTimeFormat().resolvedOptions().timeZone } : settings;
  ask({
    title: "Time zone and currency",
    fields: [
      { name: "timezone", label: "Time zone", type: "select", options: timeZones(shown.timezone) },
      {
        name: "currency",
        label: "Currency",
        list: "currencies",
        required: true,
        placeholder: "EUR",
        hint: "The currency of your prices. Only prices from feeds are converted.",
      },
    ],
    values: shown,
    async run(values) {
      if (settings.currency && values.currency.toUpperCase() !== settings.currency) {
        await confirm(
          "Change the currency?",
          `Nothing is converted: every price and past cost in ${settings.currency} keeps its figure, and is shown in the new currency.`,
          "Change it",
        );
      }
      await changeSite(() => values);
      return "The time zone and the currency are saved.";
    },
  });
}

function editCharging() {
  const before = settings;
  const minutes = { type: "number", min: 0, half: true };
  ask({
    title: "Charging",
    text: "A change takes effect immediately, also for cars that are charging.",
    fields: [
      {
        name: "limit_kw",
        label: "Site power limit, kW (optional)",
        type: "number",
        min: 0,
        hint: "The circuits' fuses apply as well. Set those under Chargers.",
      },
      {
        name: "policy",
        label: "Policy",
        type: "select",
        options: optionsOf(Object.keys(POLICIES)),
        hint: "lyapunov and mpc wait for cheap power; greedy charges immediately.",
      },
      { name: "min_on_minutes", label: "Minimum charging time, minutes", ...minutes },
      { name: "min_off_minutes", label: "Minimum pause, minutes", ...minutes },
      { name: "max_pauses", label: "Maximum pauses per car (optional)", type: "number", min: 0, step: 1 },
      {
        name: "lending_wear_per_mwh",
        label: "Credit for battery wear, per MWh that a car lends",
        type: "number",
        min: 0,
        required: true,
        hint: "Cars lend only when that earns more than this and the losses.",
      },
      { name: "solar_only", label: "Cars take solar only, and are topped up in time", type: "checkbox" },
      {
        name: "stop_overloading_chargers",
        label: "As a last resort, stop a charger that overloads a limit",
        type: "checkbox",
      },
    ],
    values: before,
    async run(values) {
      if (isLower(values.limit_kw, before.limit_kw)) await confirmLessPower("Lower the limit");
      if (isLower(before.limit_kw, values.limit_kw)) await confirmMorePower();
      await changeSite(() =>
        Object.fromEntries(Object.entries(values).filter(([name, value]) => value !== before[name])),
      );
      return "The settings are saved.";
    },
  });
}

const [place, charging] = [facts(), facts()];

export const parts = [
  outsideCard,
  card("Time zone and currency", "", [button("Set the time zone", editTimeZone)], place),
  card("Charging", "", [button("Edit charging settings", editCharging)], charging),
  mqttCard,
];

export async function refresh(_status, { alarms }) {
  showOutside(alarms);
  place.show({ "Time zone": settings.timezone, Currency: settings.currency ?? "Not set" });
  const fuses = describeMainFuses();
  charging.show({
    ...(fuses && { "Main fuse": fuses }),
    "Site power limit":
      settings.limit_kw === null ? (fuses ? "Set by the main fuse" : "None") : `${number(settings.limit_kw)} kW`,
    Policy: `${settings.policy}. ${POLICIES[settings.policy]}`,
    "Minimum charging time and pause": `${number(settings.min_on_minutes)} and ${number(settings.min_off_minutes)} minutes`,
    "Maximum pauses per car": settings.max_pauses ?? "Any number",
    "Solar only, then top up in time": settings.solar_only
      ? "Yes, unless a driver says no"
      : "Only for drivers who choose it",
    "Credit for a lending car's wear": price(settings.lending_wear_per_mwh),
    "A charger that overloads a limit": settings.stop_overloading_chargers ? "Is stopped" : "Raises an alarm",
  });
  await showMqtt();
}
