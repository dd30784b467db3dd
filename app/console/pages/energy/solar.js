// The site's solar output, and the feed that forecasts it.

import { call, get } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { ask, given } from "../../common/forms.js";
import { button, card, facts, lit, table } from "../../common/parts.js";
import { when } from "../../common/time.js";
import { addSolarMeter } from "./meters.js";

const PUBLISHERS = { "open-meteo": "Open-Meteo", "forecast-solar": "Forecast.Solar" };
const TERMS =
  "The publisher is sent the site's position and its panels about once an hour. " +
  "Open-Meteo is free for non-commercial use only, so a business needs a paid API key. " +
  "Forecast.Solar allows 12 requests an hour from one address with no key, and each roof plane takes one; " +
  "check its terms for commercial use.";
const POINTS = ["north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"];
const NUMBER = { type: "number", required: true, half: true };
const PLANE = [
  { ...NUMBER, name: "peak_kw", label: "Panels, kWp", min: 0.1, half: false },
  { ...NUMBER, name: "tilt_deg", label: "Tilt, degrees", min: 0, max: 90, hint: "0 is flat." },
  {
    ...NUMBER,
    name: "compass_deg",
    label: "Facing, compass degrees",
    min: 0,
    max: 360,
    hint: "90 is east, 180 south, 270 west.",
  },
];
let shown;

const save = (changes) => call("PUT", "solar-feed", { body: { ...shown.feed, ...changes } });

function editFeed() {
  const { feed, has_token } = shown;
  ask({
    title: "The solar forecast",
    text: TERMS,
    fields: [
      { name: "kind", label: "Publisher", type: "select", options: PUBLISHERS },
      {
        name: "token",
        label: "API key (optional)",
        type: "password",
        hint: has_token && "Leave it empty to keep the stored key.",
      },
      ...(has_token ? [{ name: "drops_token", label: "Remove the stored key", type: "checkbox" }] : []),
      { ...NUMBER, name: "latitude", label: "Latitude", min: -90, max: 90, hint: "South is negative." },
      { ...NUMBER, name: "longitude", label: "Longitude", min: -180, max: 180, hint: "West is negative." },
      ...(feed ? [] : PLANE),
      { name: "inverter_kw", label: "The inverters' limit, kW (optional)", type: "number", min: 0.1 },
    ],
    values: feed ?? {},
    async run({ token, drops_token, peak_kw, tilt_deg, compass_deg, ...values }) {
      const planes = feed?.planes ?? [{ peak_kw, tilt_deg, compass_deg }];
      await save({ ...values, planes, ...(drops_token && { token: null }), ...given({ token }) });
      return "The solar forecast is being fetched.";
    },
  });
}

async function removeFeed() {
  await confirm("Remove the solar forecast?", "Plans will expect the site's usual day instead.", "Remove");
  await call("DELETE", "solar-feed");
}

const planesWithout = (old) => shown.feed.planes.filter((_, place) => place !== old?.place);

function editPlane(old) {
  ask({
    title: old ? `Roof plane ${old.place + 1}` : "Add a roof plane",
    fields: PLANE,
    values: old ?? {},
    async run(plane) {
      const planes = planesWithout(old);
      planes.splice(old?.place ?? planes.length, 0, plane);
      await save({ planes });
      return "The roof plane is saved.";
    },
  });
}

async function removePlane(old) {
  if (shown.feed.planes.length === 1) return removeFeed();
  await confirm(`Remove roof plane ${old.place + 1}?`, "The forecast will leave its panels out.", "Remove");
  await save({ planes: planesWithout(old) });
}

function lightOfOutput(solar) {
  if (!solar?.last_reading) return "Not measured";
  if (solar.power_kw === null) return lit("warn", `No reading since ${when(Date.parse(solar.last_reading))}`);
  return lit("good", `${number(solar.power_kw)} kW`);
}

function lightOfForecast({ feed, last_error, last_fetch, next_fetch, next_day_kwh }) {
  if (!feed) return "No feed";
  if (last_error)
    return lit("bad", `The last fetch failed: ${last_error} (next try at ${when(Date.parse(next_fetch))})`);
  return last_fetch
    ? lit("good", `${number(next_day_kwh)} kWh in the 24 h from ${when(Date.parse(last_fetch))}`)
    : lit("", "Fetching");
}

const state = facts();
const planes = table({
  key: (plane) => String(plane.place),
  columns: {
    "Roof plane": (plane) => plane.place + 1,
    Panels: (plane) => `${number(plane.peak_kw)} kWp`,
    Tilt: (plane) => `${number(plane.tilt_deg)}°`,
    Facing: (plane) => `${number(plane.compass_deg)}°, ${POINTS[Math.round(plane.compass_deg / 45) % 8]}`,
  },
  actions: [
    ["Edit", editPlane],
    ["Remove", removePlane],
  ],
  empty: "",
});
const addPlane = button("Add a roof plane", () => editPlane());
const buttons = [
  button("Add a solar meter", addSolarMeter, "globalAdmin"),
  button("Set the forecast", editFeed),
  addPlane,
];
export const solarCard = card(
  "Solar",
  "With a forecast, cars that have time wait for the sun. A solar meter corrects that forecast.",
  buttons,
  state,
  planes,
);

export async function showSolar({ solar }) {
  shown = await get("solar-feed");
  state.show({
    "Output now": lightOfOutput(solar),
    Forecast: lightOfForecast(shown),
    ...(solar?.forecast_factor && { "Measured lately": `${Math.round(100 * solar.forecast_factor)}% of the forecast` }),
    ...(shown.credit && { Source: shown.credit }),
  });
  addPlane.hidden = !shown.feed;
  planes.show((shown.feed?.planes ?? []).map((plane, place) => ({ ...plane, place })));
}
