// Charges on the peak.

import { confirm, refuse } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { ask, given, optionsOf } from "../../common/forms.js";
import { button, card, facts, table } from "../../common/parts.js";
import { changeSite, cost, priceUnit, replaced, settings } from "../../common/site.js";
import { describeHours, HOURS_FIELDS, hoursIn, hoursOut } from "./hours.js";

const changeCharges = (old, fresh) =>
  changeSite((site) => ({ demand_charges: replaced(site.demand_charges, old, fresh) }));

function stepsFrom(text) {
  return (text?.split("\n") ?? [])
    .filter((line) => line.trim())
    .map((line) => {
      const [, from_kw, price] = /^\s*(\d+(?:\.\d+)?)\s*:\s*(\d+(?:\.\d+)?)\s*$/.exec(line) ?? [];
      if (!price) throw refuse("steps", `write '${line.trim()}' as kW, a colon and the price, such as 5: 325`);
      return { from_kw: Number(from_kw), price: Number(price) };
    });
}

function edit(old) {
  const whole = { type: "number", step: 1, min: 1, half: true };
  ask({
    title: old ? "A demand charge" : "Add a demand charge",
    fields: [
      { name: "price_per_kw", label: `Price, ${priceUnit("kW")}`, type: "number", min: 0 },
      {
        name: "steps",
        label: "Steps (optional)",
        type: "textarea",
        placeholder: "0: 125\n5: 325",
        hint: "One on each line: from how many kW, and the month's price.",
      },
      ...HOURS_FIELDS,
      { name: "top_days", label: "Highest days averaged", ...whole },
      { name: "min_kw", label: "Minimum billed demand, kW", type: "number", min: 0, half: true },
      { name: "ratchet_percent", label: "Ratchet, % of earlier peaks", type: "number", min: 0, half: true },
      { name: "ratchet_months", label: "Ratchet period, months", ...whole },
    ],
    values: old
      ? { ...hoursIn(old), steps: old.steps.map((step) => `${step.from_kw}: ${step.price}`).join("\n") }
      : { top_days: 1, ratchet_months: 11 },
    async run(values) {
      if (!values.price_per_kw && !values.steps) throw refuse("price_per_kw", "give this, or steps");
      await changeCharges(old, given({ ...values, ...hoursOut(values), steps: stepsFrom(values.steps) }));
      return "The demand charge is saved.";
    },
  });
}

async function remove(old) {
  await confirm("Remove this demand charge?", "Plans will no longer keep this peak down.", "Remove");
  await changeCharges(old, null);
}

function editBilling() {
  ask({
    title: "How peaks are billed",
    fields: [
      {
        name: "billing_day",
        label: "The peak resets on this day of the month (empty for never)",
        type: "number",
        min: 1,
        max: 31,
        step: 1,
      },
      {
        name: "demand_window_minutes",
        label: "Metering window, minutes",
        type: "select",
        options: optionsOf([5, 10, 15, 20, 30, 60]),
      },
      {
        name: "demand_charge_per_kw",
        label: `Price at any time, ${priceUnit("kW")}`,
        type: "number",
        min: 0,
        hint: "It comes on top of the charges in the list.",
      },
    ],
    values: settings,
    async run(values) {
      await changeSite(() => ({ ...values, demand_window_minutes: Number(values.demand_window_minutes) }));
      return "The billing is saved.";
    },
  });
}

function describePrice({ price_per_kw, steps }) {
  const byStep = steps.map((step) => `${cost(step.price)} from ${number(step.from_kw)} kW`);
  return [...(price_per_kw ? [`${cost(price_per_kw)} per kW`] : []), ...byStep].join(", ") || "Nothing";
}

function describeRule({ top_days, min_kw, ratchet_percent, ratchet_months }) {
  const rules = [
    top_days > 1 ? `The mean of the ${top_days} highest days` : "The highest peak",
    min_kw && `at least ${number(min_kw)} kW`,
    ratchet_percent && `at least ${number(ratchet_percent)}% of the last ${ratchet_months} months' highest`,
  ];
  return rules.filter(Boolean).join("; ");
}

const charges = table({
  key: (charge) => settings.demand_charges.indexOf(charge),
  columns: {
    Charge: (charge) => `${settings.demand_charges.indexOf(charge) + 1}. ${describeHours(charge)}`,
    Price: describePrice,
    "Billed on": describeRule,
  },
  actions: [
    ["Edit", edit],
    ["Remove", remove],
  ],
  empty: "",
});
const billing = facts();

export function showDemand({ peak_kw }) {
  charges.show(settings.demand_charges);
  billing.show({
    ...(settings.demand_charge_per_kw && { "At any time": `${cost(settings.demand_charge_per_kw)} per kW` }),
    "Peak in this period": `${number(peak_kw)} kW over ${settings.demand_window_minutes} minutes`,
    "Peak resets": settings.billing_day ? `On day ${settings.billing_day} of each month` : "Never",
  });
}

export const demandCard = card(
  "Demand charges",
  "If your bill has a price on the month's peak, add it. Otherwise there is no peak shaving, and charging in cheap hours may raise the peak.",
  [button("Billing", editBilling), button("Add a demand charge", () => edit())],
  charges,
  billing,
);
