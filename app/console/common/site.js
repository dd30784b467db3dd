// The site's settings as the page last saw them, changing them, and its money.

import { call, openSessions, Refusal } from "./api.js";
import { confirm } from "./dialogs.js";
import { count, money, number } from "./dom.js";
import { LARGE_ENERGY_KWH } from "./thresholds.js";

export let settings;
export const remember = (latest) => (settings = latest);

let labels = new Map();
export const rememberLabels = (latest) => (labels = new Map(Object.entries(latest)));
/** Returns the label of a station or a charger, or its id if it has none. */
export const nameOf = (id) => labels.get(id) ?? id;

/**
 * Saves the patch that `change` makes from the latest settings. It fails if someone else changes them meanwhile.
 * @param {(site: any) => Data} change
 */
export async function changeSite(change) {
  let version;
  const current = await call("GET", "site", { onAnswer: (answer) => (version = answer.headers.get("ETag")) });
  remember(await call("PATCH", "site", { body: await change(current), headers: { "If-Match": version } }));
}

/** Returns the list with `fresh` in place of `old`. With no `old` it adds; with no `fresh` it removes. */
export function replaced(list, old, fresh) {
  if (!old) return [...list, fresh];
  const index = list.findIndex((item) => JSON.stringify(item) === JSON.stringify(old));
  if (index < 0) throw new Refusal(409, "Someone has changed this meanwhile. Close this, and look again.");
  return list.toSpliced(index, 1, ...(fresh ? [fresh] : []));
}

export const isDone = (car) => car.reason === "charged" || car.reason === "car_full";
export const isStuck = (car) => ["faulted", "offline", "stopped_short"].includes(car.state);

/** Asks before a change that takes capacity from cars that still need energy. */
export async function confirmLessPower(verb) {
  const waiting = (await openSessions()).filter((car) => !isDone(car)).length;
  if (!waiting) return;
  const cars = `${count(waiting, "car")} still ${waiting === 1 ? "needs" : "need"} energy`;
  await confirm("Cars may leave short", `${cars}. With less power, they may not get what they were promised.`, verb);
}

/** Asks before a limit is raised or removed. */
export const confirmMorePower = () =>
  confirm(
    "Can the wiring carry this?",
    "The cars may take all of the new limit immediately. If it is above the real fuse, that will trip.",
    "Raise the limit",
  );

/** Asks before an energy target that is more likely a typing error than a car's need. */
export async function confirmEnergy(kwh, verb = "Save anyway") {
  if (kwh > LARGE_ENERGY_KWH)
    await confirm(
      `Does it need ${number(kwh)} kWh?`,
      "That is more than a car holds. Power that is reserved for it is not available to cars that arrive later.",
      verb,
    );
}

export const isLower = (fresh, old) => (fresh ?? Infinity) < (old ?? Infinity);

// The service counts prices per MWh, and people per kWh.
const prices = new Intl.NumberFormat("en", {
  minimumFractionDigits: 2,
  maximumFractionDigits: 4,
  signDisplay: "negative",
});
export const perKwh = (perMwh) => Number((perMwh / 1000).toPrecision(12));
export const perMwh = (price) => Number((1000 * (price ?? 0)).toPrecision(12));
export const priceUnit = (energy = "kWh") => `${settings.currency ?? ""} per ${energy}`.trim();
export const price = (perMwh) => `${prices.format(perMwh / 1000)} ${priceUnit()}`;
/** Says whether the prices that the site pays have fees and tax in them. */
export function feesNote({ fee_per_mwh, tax_percent, periods, adds_to_spot } = settings.tariff) {
  const added = [(fee_per_mwh || (adds_to_spot && periods.length)) && "fees", tax_percent && "tax"].filter(Boolean);
  return added.length ? `with ${added.join(" and ")}` : "no fees or tax added";
}
const HIGH_PER_KWH = 5;
/** Asks before a price that looks like cents typed as whole units. */
export async function confirmPrice(amountPerKwh) {
  if (Math.abs(amountPerKwh) > HIGH_PER_KWH)
    await confirm(
      `${price(perMwh(amountPerKwh))}?`,
      "If your bill gives cents or pence, divide by 100.",
      "Save anyway",
    );
}
export const cost = (amount) => (amount === null ? null : money(amount, settings.currency));

/** Returns what was paid, what was saved and their sum, in whole cents so that they add up on the screen. */
export function savingOf(amount, saving) {
  const [paid, less] = [amount, saving].map((value) => Math.round(100 * value));
  return { paid: paid / 100, less: less / 100, uncontrolled: (paid + less) / 100 };
}

/** Returns a warning if the site's fixed prices would replace market prices that are added. */
export const fixedPriceWarning = ({ tariff } = settings) =>
  tariff.periods.length && !tariff.adds_to_spot
    ? " The site's fixed prices replace these in the hours that they cover. Remove those under Prices to pay these."
    : "";
