// Feeds that fetch prices.

import { call } from "../common/api.js";
import { confirm } from "../common/dialogs.js";
import { number } from "../common/dom.js";
import { ask, given } from "../common/forms.js";
import { button, card, lit, table } from "../common/parts.js";
import { ifOverruled } from "../common/site.js";
import { when } from "../common/time.js";

const PUBLISHERS = {
  "energy-charts": "Energy-Charts: European day-ahead, in EUR",
  entsoe: "ENTSO-E: European day-ahead",
  octopus: "Octopus Agile: Great Britain, in GBP",
  caiso: "California ISO, in USD",
  tibber: "Tibber: your own prices",
  amber: "Amber: Australia, in AUD",
  url: "Any web address",
};
const among = (...kinds) => (values) => kinds.includes(values.kind);

export function addFeed() {
  const hint = "A bidding zone such as DE-LU, NL or NO2; Octopus's region letter, such as C; or a node such as DLAP_PGAE-APND. With Tibber or Amber, leave it empty unless the account has several homes.";
  ask({
    title: "Add a price feed",
    text: `Check the publisher's terms: some zones' prices are not for commercial use.${ifOverruled()}`,
    fields: [
      { name: "kind", label: "Publisher", type: "select", options: PUBLISHERS },
      { name: "zone", label: "Zone", hint, when: (values) => values.kind !== "url" },
      { name: "url", label: "Web address", required: true, when: among("url"), hint: "Of a price file or page. Only an admin of every site may give one." },
      { name: "column", label: "Column or area (optional)", when: among("url"), half: true },
      { name: "unit", label: "Unit (optional)", placeholder: "EUR/MWh", when: among("url"), half: true },
      { name: "token", label: "Token", type: "password", when: among("entsoe", "tibber", "amber", "url"), hint: "From the publisher, if it needs one." },
      { name: "forecast", label: "These prices are only a forecast", type: "checkbox", when: among("url") },
    ],
    verb: "Add",
    async run(values) {
      await call("POST", "feeds", { body: given(values) });
      return "The feed is added, and is being fetched.";
    },
  });
}

async function remove({ id }) {
  await confirm("Remove this feed?", "The site keeps the prices that it has, and gets no new ones from here.", "Remove");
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
    "Next fetch": (feed) => when(Date.parse(feed.next_fetch)),
    Licence: (feed) => feed.licence,
  },
  actions: [["Remove", remove]],
  empty: "No feed fetches prices for this site.",
});
export const feedsCard = card("Feeds", "", [button("Add a feed", addFeed)], feeds);
