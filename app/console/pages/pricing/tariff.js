// Prices by the hour, and what comes on top of every price.

import { call } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { ask } from "../../common/forms.js";
import { button, card, facts, table } from "../../common/parts.js";
import { changeSite, confirmPrice, perKwh, perMwh, price, priceUnit, replaced, settings } from "../../common/site.js";
import { coversAll, describeHours, HOURS_FIELDS, hoursIn, hoursOut } from "./hours.js";

/** Saves a change to the fixed prices. The first match counts, so a price for any time is sorted last. */
const changePeriods = (old, fresh) =>
  changeSite(({ tariff }) => ({
    tariff: {
      periods: replaced(tariff.periods, old, fresh).sort((a, b) => Number(coversAll(a)) - Number(coversAll(b))),
    },
  }));

export function editPeriod(old) {
  ask({
    title: old ? "A fixed price" : "Add a fixed price",
    text: "For a tariff with day and night rates, add one price with no hours, and another for the hours that differ.",
    fields: [
      {
        name: "price_per_mwh",
        label: `Price, ${priceUnit()}`,
        type: "number",
        required: true,
        min: -10_000,
        max: 10_000,
      },
      ...HOURS_FIELDS,
    ],
    values: old && { ...hoursIn(old), price_per_mwh: perKwh(old.price_per_mwh) },
    async run(values) {
      await confirmPrice(values.price_per_mwh);
      await changePeriods(old, { ...hoursOut(values), price_per_mwh: perMwh(values.price_per_mwh) });
      return "The price is saved.";
    },
  });
}

async function remove(old) {
  await confirm(
    "Remove this price?",
    `${describeHours(old)}: ${price(old.price_per_mwh)}. Past costs stay as they are.`,
    "Remove",
  );
  await changePeriods(old, null);
}

function editExtras() {
  const { tariff } = settings;
  const inPrices = { type: "number", min: -10_000, max: 10_000 };
  ask({
    title: "Fees, tax, solar and holidays",
    fields: [
      { name: "fee_per_mwh", label: `Fee, ${priceUnit()}`, ...inPrices, half: true },
      { name: "tax_percent", label: "Tax, %", type: "number", min: 0, half: true },
      { name: "adds_to_spot", label: "The fixed prices are a network fee, on top of the market's", type: "checkbox" },
      { name: "export_price_per_mwh", label: `Exported solar earns, ${priceUnit()}`, ...inPrices },
      { name: "export_at_spot", label: "It earns the market's price as well", type: "checkbox" },
      {
        name: "holiday_country",
        label: "Public holidays of (optional)",
        placeholder: "NO, or DE-BY",
        hint: "A country's two letters. Holidays count as Sundays.",
      },
      { name: "holidays", label: "Other holidays (optional)", placeholder: "2026-12-24, 2026-12-31" },
    ],
    values: {
      ...tariff,
      fee_per_mwh: perKwh(tariff.fee_per_mwh),
      export_price_per_mwh: perKwh(tariff.export_price_per_mwh),
      holidays: tariff.holidays.join(", "),
    },
    async run(values) {
      for (const name of ["fee_per_mwh", "export_price_per_mwh"]) {
        if (perMwh(values[name]) !== tariff[name]) await confirmPrice(values[name]);
      }
      const fresh = {
        ...values,
        fee_per_mwh: perMwh(values.fee_per_mwh),
        export_price_per_mwh: perMwh(values.export_price_per_mwh),
        holiday_country: values.holiday_country?.toUpperCase() ?? null,
        holidays: values.holidays?.split(/[\s,;]+/).filter(Boolean) ?? [],
      };
      await changeSite(() => ({ tariff: fresh }));
      return "The tariff is saved.";
    },
  });
}

function correctThePast() {
  ask({
    title: "Correct past costs",
    text: "If the tariff was wrong, correct it first. All energy since this day is then priced by the present tariff and demand charges.",
    fields: [{ name: "start", label: "Since", type: "date", required: true }],
    verb: "Correct",
    run: (body) => call("POST", "tariff-corrections", { body }).then(() => "Past costs are corrected."),
  });
}

const periods = table({
  key: (period) => settings.tariff.periods.indexOf(period),
  columns: { When: describeHours, Price: (period) => price(period.price_per_mwh) },
  actions: [
    ["Edit", editPeriod],
    ["Remove", remove],
  ],
  empty: "There are no fixed prices, so the site pays those from its feeds and files.",
});
const extras = facts();

export function showTariff() {
  const { tariff } = settings;
  periods.show(tariff.periods);
  extras.show({
    Fee: price(tariff.fee_per_mwh),
    Tax: `${number(tariff.tax_percent, 2)}%`,
    "Fixed prices": tariff.adds_to_spot ? "Add to the market's" : "Replace the market's",
    "Exported solar earns":
      (tariff.export_at_spot ? "The market's price, plus " : "") + price(tariff.export_price_per_mwh),
    Holidays: [tariff.holiday_country, ...tariff.holidays].filter(Boolean).join(", ") || "None",
  });
}

export const tariffCard = card(
  "Tariff",
  "Where fixed prices overlap, the first in the list counts.",
  [
    button("Correct past costs", correctThePast),
    button("Fees and tax", editExtras),
    button("Add a fixed price", () => editPeriod()),
  ],
  periods,
  extras,
);
