// Feeds that fetch prices.

import { call } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { ask, given } from "../../common/forms.js";
import { button, card, lit, table } from "../../common/parts.js";
import { fixedPriceWarning } from "../../common/site.js";
import { when } from "../../common/time.js";
import { BIDDING_ZONES, BRITISH_REGIONS } from "../../common/zones.js";

const PUBLISHERS = {
  "energy-charts": "Energy-Charts: European day-ahead, in EUR",
  entsoe: "ENTSO-E: European day-ahead",
  octopus: "Octopus Agile: Great Britain, in GBP",
  caiso: "California ISO, in USD",
  tibber: "Tibber: your own prices",
  amber: "Amber: Australia, in AUD",
  url: "Any web address",
};
const among =
  (...kinds) =>
  (values) =>
    kinds.includes(values.kind);
const isEuropean = among("energy-charts", "entsoe");
const UNLISTED = "unlisted";
const CHOOSE = { "": "Choose…" };

/** A feed has one `zone`, which each publisher's users know by another name. */
const ZONE_FIELDS = [
  {
    name: "bidding_zone",
    label: "Price zone",
    type: "select",
    options: { ...CHOOSE, ...BIDDING_ZONES, [UNLISTED]: "Another zone" },
    required: true,
    when: isEuropean,
  },
  {
    name: "region",
    label: "Region",
    type: "select",
    options: { ...CHOOSE, ...BRITISH_REGIONS },
    required: true,
    when: among("octopus"),
  },
  {
    name: "zone",
    label: "Zone code",
    hint: "Energy-Charts: its name for the zone. ENTSO-E: the EIC. California: a node such as DLAP_PGAE-APND. Tibber and Amber: empty, unless the account has several homes.",
    when: (values) =>
      isEuropean(values) ? values.bidding_zone === UNLISTED : among("caiso", "tibber", "amber")(values),
  },
];
const zoneChoices = ({ zone }) => ({
  bidding_zone: Object.hasOwn(BIDDING_ZONES, zone) ? zone : UNLISTED,
  region: zone,
});

/**
 * Returns the form's values with the chosen price zone or region as `zone`.
 * @param {Data} values
 */
function withZone({ bidding_zone, region, ...values }) {
  const chosen = region ?? bidding_zone;
  return chosen && chosen !== UNLISTED ? { ...values, zone: chosen } : values;
}

function fields(isNew) {
  const kept = isNew ? "" : " Leave it empty to keep the present one.";
  return [
    { name: "kind", label: "Publisher", type: "select", options: PUBLISHERS, disabled: !isNew },
    ...ZONE_FIELDS,
    { name: "product", label: "Product (optional)", placeholder: "AGILE-24-10-01", when: among("octopus"), half: true },
    {
      name: "payment_method",
      label: "Paid by",
      type: "select",
      options: { "": "Direct debit", NON_DIRECT_DEBIT: "Other means" },
      when: among("octopus"),
      half: true,
    },
    {
      name: "url",
      label: "Web address",
      required: isNew,
      when: among("url"),
      hint: `Of a price file or page. Only a global admin may give one.${kept}`,
    },
    { name: "column", label: "Column or area (optional)", when: among("url"), half: true },
    { name: "unit", label: "Unit (optional)", placeholder: "EUR/MWh", when: among("url"), half: true },
    {
      name: "token",
      label: "Token",
      type: "password",
      when: among("entsoe", "tibber", "amber", "url"),
      hint: `From the publisher, if it needs one.${kept}`,
    },
    {
      name: "exchange_rate",
      label: "Fixed exchange rate (optional)",
      type: "number",
      min: 0,
      when: among("energy-charts", "entsoe", "url"),
      hint: "Units of the site's currency for one of the publisher's, such as 11.7 NOK for 1 EUR. Left empty, prices in another currency are converted at the ECB's daily rate.",
    },
    { name: "forecast", label: "These prices are only a forecast", type: "checkbox", when: among("url") },
  ];
}

export function addFeed() {
  ask({
    title: "Add a price feed",
    text: `Check the publisher's terms: some zones' prices are not for commercial use.${fixedPriceWarning()}`,
    fields: fields(true),
    verb: "Add",
    async run(values) {
      await call("POST", "feeds", { body: given(withZone(values)) });
      return "The feed is added, and is being fetched.";
    },
  });
}

function edit({ id, settings }) {
  ask({
    title: "Edit the price feed",
    fields: fields(false),
    values: { ...settings, ...zoneChoices(settings) },
    async run({ url = null, token = null, ...values }) {
      await call("PATCH", `feeds/${encodeURIComponent(id)}`, {
        body: { ...withZone(values), ...given({ url, token }) },
      });
      return "The feed is saved, and is being fetched.";
    },
  });
}

async function remove({ id }) {
  await confirm(
    "Remove this feed?",
    "The site keeps the prices that it has, and gets no new ones from here.",
    "Remove",
  );
  await call("DELETE", `feeds/${encodeURIComponent(id)}`);
}

export function lightOfFeed({ last_error, last_fetch, hours_left }) {
  if (last_error) return lit("bad", `The last fetch failed: ${last_error}`);
  if (!last_fetch) return lit("", "Fetching");
  return hours_left ? lit("good", `It has fetched the next ${number(hours_left)} h`) : lit("warn", "No prices ahead");
}

export const feeds = table({
  key: (feed) => feed.id,
  columns: {
    Feed: (feed) => feed.host ?? `${PUBLISHERS[feed.kind].split(/[:,]/)[0]} ${feed.zone ?? ""}`,
    State: lightOfFeed,
    Conversion: ({ settings: { currency, exchange_rate } }) =>
      currency && `To ${currency}, at ${exchange_rate ?? "the ECB's rate"}`,
    "Next fetch": (feed) => when(Date.parse(feed.next_fetch)),
    Licence: (feed) => feed.licence,
  },
  actions: [
    ["Edit", edit],
    ["Remove", remove],
  ],
  empty: "No feed fetches prices for this site.",
});
export const feedsCard = card("Feeds", "", [button("Add a feed", addFeed)], feeds);
