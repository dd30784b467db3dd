// The page of prices and tariffs.

import { call, get } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { count, make, write } from "../../common/dom.js";
import { ask, instantOf } from "../../common/forms.js";
import { button, card, facts, lit } from "../../common/parts.js";
import { feesNote, price, priceUnit } from "../../common/site.js";
import * as time from "../../common/time.js";
import { showPreview } from "../../overview/charts.js";
import { demandCard, showDemand } from "./demand.js";
import { feeds, feedsCard } from "./feeds.js";
import { showTariff, tariffCard } from "./tariff.js";
import { KINDS, openUpload } from "./upload.js";

const hoursOf = (intervals) =>
  intervals.reduce((sum, row) => sum + Date.parse(row.end) - Date.parse(row.start), 0) / time.HOUR;

function deletePrices() {
  ask({
    title: "Delete wrong prices",
    text: `Times are in ${time.zone}. To correct prices, it is enough to upload the right ones.`,
    fields: [
      { name: "kind", label: "Delete", type: "select", options: KINDS },
      { name: "start", label: "From", type: "datetime-local", required: true },
      { name: "end", label: "Until", type: "datetime-local", required: true },
    ],
    values: { start: time.toInput(time.midnight(0)), end: time.toInput(time.midnight(-2)) },
    verb: "Delete",
    async run(values) {
      const query = { start: instantOf(values, "start"), end: instantOf(values, "end") };
      const hours = hoursOf((await get("prices", query))[values.kind === "prices" ? "prices" : "forecast"]);
      if (!hours) return "There are none in that time.";
      await confirm(
        `Delete ${count(hours, "hour")} of prices?`,
        "Energy in those hours has no cost until there are new ones. A feed does not bring them back.",
        "Delete them",
      );
      await call("DELETE", values.kind, { query });
      return "The prices are deleted.";
    },
  });
}

const posted = facts();
const chart = make("div", "", {
  role: "img",
  ariaLabel: "The posted prices, from a week ago on",
  className: "small-chart",
});
const caption = make("p", "", { className: "quiet small" });
let drawn;

export const parts = [
  card(
    "Prices",
    "",
    [button("Delete prices", deletePrices), button("Upload a file", openUpload)],
    posted,
    caption,
    chart,
  ),
  feedsCard,
  tariffCard,
  demandCard,
];

function until(intervals) {
  if (!intervals.length) return "None";
  const end = Date.parse(intervals.at(-1).end);
  return end > time.now ? time.when(end) : lit("warn", `Ran out at ${time.when(end)}`);
}

export async function refresh(status) {
  const { prices, forecast } = await get("prices", {
    start: time.iso(time.midnight(7)),
    end: time.iso(time.midnight(-8)),
  });
  const isEstimated = status.degraded.includes("stale_prices");
  posted.show({
    "You pay now":
      status.price_per_mwh === null
        ? lit("warn", "No price")
        : `${price(status.price_per_mwh)}${isEstimated ? ", estimated" : ""}, ${feesNote()}`,
    "Market prices until": until(prices),
    "Forecast until": until(forecast),
  });
  feeds.show(status.feeds);
  showTariff();
  showDemand(status);
  const shown = prices.length ? prices : forecast;
  chart.hidden = caption.hidden = !shown.length;
  write(
    caption,
    `${prices.length ? "Market prices" : "Forecast prices"}, ${priceUnit()}, before the site's own fees and tax`,
  );
  const state = JSON.stringify([shown, chart.clientWidth]);
  if (shown.length && state !== drawn) showPreview(chart, shown);
  drawn = state;
}
