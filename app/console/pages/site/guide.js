// The guide that a new site opens on.

import { get } from "../../common/api.js";
import { make, number } from "../../common/dom.js";
import { button, card, lit, show } from "../../common/parts.js";
import { nameOf, price, settings } from "../../common/site.js";
import { addMeter, lightOfMeter } from "../energy/meters.js";
import { addStation, lightOf } from "../ocpp/stations.js";
import { addFeed, lightOfFeed } from "../pricing/feeds.js";
import { editPeriod } from "../pricing/tariff.js";
import { openUpload } from "../pricing/upload.js";
import { describeLimit, describeSupply, editSupply, mainCircuit } from "./circuits.js";
import { editTimeZone } from "./settings.js";

function step(id, title, text, ...buttons) {
  const [item, row] = [make("li", "", { id: `step-${id}` }), make("div", "", { className: "row" })];
  row.append(...buttons);
  item.append(make("h3", title), make("p", text, { className: "quiet" }), make("p", "", { role: "status" }), row);
  item.show = (state) => {
    item.classList.toggle("done", state?.tone === "good");
    show(item.children[2], state ?? "");
  };
  return item;
}

const steps = [
  step(
    "place",
    "Time zone and currency",
    "The time zone sets the hours of tariffs and bills.",
    button("Set the time zone", editTimeZone),
  ),
  step(
    "supply",
    "The supply and its fuse",
    "Load balancing keeps the cars within it.",
    button("Set the supply", editSupply),
  ),
  step(
    "charger",
    "The first charger",
    "Any charger with OCPP 1.6J, 2.0.1 or 2.1. You get an address and a password to type into it.",
    button("Add a charger", addStation),
  ),
  step(
    "prices",
    "Prices",
    "Without them, cars charge immediately and nothing is saved.",
    button("From a feed", addFeed),
    button("A fixed tariff", () => editPeriod()),
    button("From a file", openUpload),
  ),
  step(
    "meter",
    "A meter (optional)",
    "If the building shares the fuse, a meter lets the cars use the capacity that the building does not. Once it reads correctly, enter the whole fuse in step 2.",
    button("Add a meter", addMeter, "globalAdmin"),
  ),
];
const list = make("ol", "", { id: "steps" });
list.append(...steps);
const forViewers = make("p", "These steps need an operator's key.", { className: "quiet read-only" });
const onward = make("a", "Plug in a car, and watch it on the overview", { className: "onward" });
onward.dataset.page = "overview";

export const parts = [card("Set up the site", "", [], forViewers, list, onward)];

function supplyState() {
  const main = mainCircuit();
  if (main)
    return lit(describeLimit(main) === "None" ? "warn" : "good", `${describeSupply(main)}; ${describeLimit(main)}`);
  return settings.limit_kw === null ? null : lit("good", `${number(settings.limit_kw)} kW`);
}

function pricesState({ price_per_mwh, feeds, degraded }) {
  if (price_per_mwh === null)
    return feeds.length ? { ...lightOfFeed(feeds[0]), tone: feeds[0].last_error ? "bad" : "" } : null;
  return degraded.includes("stale_prices")
    ? lit("warn", "There are prices, but none for the current hour")
    : lit("good", `Now ${price(price_per_mwh)}`);
}

export async function refresh(status) {
  const [{ stations, refused }, { meters }] = await Promise.all([get("stations"), get("meters")]);
  const station = stations.find((each) => each.online) ?? stations[0];
  const light = station && lightOf(station, refused);
  const meter = meters.find((each) => !each.solar);
  const states = [
    settings.currency && lit("good", `${settings.timezone}, ${settings.currency}`),
    supplyState(),
    light && lit(light.tone, `${nameOf(station.id)}: ${light.text}`),
    pricesState(status),
    meter && lightOfMeter(meter),
  ];
  for (const [i, each] of steps.entries()) each.show(states[i]);
}
