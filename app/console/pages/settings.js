// The page of the site's own settings, and its webhook.

import { call, get } from "../common/api.js";
import { confirm } from "../common/dialogs.js";
import { $, make, number } from "../common/dom.js";
import { ask, optionsOf } from "../common/forms.js";
import { button, card, facts, lit } from "../common/parts.js";
import { changeSite, confirmLessPower, confirmMorePower, isLower, settings } from "../common/site.js";
import { when } from "../common/time.js";
import { POLICIES } from "../overview/policies.js";

const offer = (list, values) => $(list).append(...values.map((value) => make("option", "", { value })));
offer("#zones", ["UTC", ...Intl.supportedValuesOf("timeZone")]);
offer("#currencies", Intl.supportedValuesOf("currency"));

export function editPlace() {
  const isUnset = settings.timezone === "UTC" && !settings.currency;
  ask({
    title: "Where the site is",
    fields: [
      { name: "timezone", label: "Time zone", list: "zones", required: true, placeholder: "Europe/Oslo" },
      { name: "currency", label: "Currency", list: "currencies", required: true, placeholder: "EUR", hint: "That of your prices. Nothing is converted." },
    ],
    values: isUnset ? { timezone: Intl.DateTimeFormat().resolvedOptions().timeZone } : settings,
    async run(values) {
      if (settings.currency && values.currency.toUpperCase() !== settings.currency) {
        await confirm("Change the currency?", `Nothing is converted: every price and past cost in ${settings.currency} keeps its figure, and is shown in the new currency.`, "Change it");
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
    text: "A change takes effect at once, also for cars that are charging.",
    fields: [
      { name: "limit_kw", label: "Limit, kW (empty for none)", type: "number", min: 0, hint: "For the whole site, beside the fuses of its circuits." },
      { name: "policy", label: "Policy", type: "select", options: optionsOf(Object.keys(POLICIES)), hint: "lyapunov and mpc wait for cheap power; greedy charges at once." },
      { name: "min_on_minutes", label: "Least time on, minutes", ...minutes },
      { name: "min_off_minutes", label: "Least time off, minutes", ...minutes },
      { name: "max_pauses", label: "Most pauses for a car (empty for any number)", type: "number", min: 0, step: 1 },
    ],
    values: before,
    async run(values) {
      if (isLower(values.limit_kw, before.limit_kw)) await confirmLessPower("Lower the limit");
      if (isLower(before.limit_kw, values.limit_kw)) await confirmMorePower();
      await changeSite(() => Object.fromEntries(Object.entries(values).filter(([name, value]) => value !== before[name])));
      return "The settings are saved.";
    },
  });
}

function editWebhook() {
  ask({
    title: "Set the webhook",
    fields: [{ name: "url", label: "Web address", required: true, hint: "Such as an incoming webhook of your chat. It may hold a secret, so only its host is shown again." }],
    async run(body) {
      await call("PUT", "webhook", { body });
      return "The webhook is set.";
    },
  });
}

async function removeWebhook() {
  await confirm("Remove the webhook?", "Nobody will be told of an overload, or of a car at risk.", "Remove");
  await call("DELETE", "webhook");
}

async function testWebhook() {
  return call("POST", "webhook/test").then(() => "The test message is sent.", (error) => `It did not arrive: ${error.fault.message ?? error.message}`);
}

const [place, charging, webhook] = [facts(), facts(), facts()];
const withWebhook = [button("Send a test", testWebhook, "owner"), button("Remove the webhook", removeWebhook, "owner")];

export const parts = [
  card("Place", "", [button("Change the place", editPlace)], place),
  card("Charging", "", [button("Change the charging", editCharging)], charging),
  card(
    "Alerts",
    "The webhook hears when a charger is offline, a car is at risk, a limit is overloaded or prices are running out, and again when that is over. Only an admin of every site may set it.",
    [...withWebhook, button("Set the webhook", editWebhook, "owner")],
    webhook,
  ),
];

export async function refresh() {
  place.show({ "Time zone": settings.timezone, Currency: settings.currency ?? "Not set" });
  charging.show({
    "Limit for the whole site": settings.limit_kw === null ? "None" : `${number(settings.limit_kw)} kW`,
    Policy: `${settings.policy}. ${POLICIES[settings.policy]}`,
    "Least time on and off": `${number(settings.min_on_minutes)} and ${number(settings.min_off_minutes)} minutes`,
    "Most pauses for a car": settings.max_pauses ?? "Any number",
  });
  const { host, last_sent, last_error } = await get("webhook");
  for (const each of withWebhook) each.hidden = !host;
  const last = last_error ? lit("bad", `Failed: ${last_error}`) : last_sent ? when(Date.parse(last_sent)) : "None yet";
  webhook.show({ Webhook: host ?? "None", ...(host && { "Last alert": last }) });
}
