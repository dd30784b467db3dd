// Bars by day, week or month: the cars' energy by source, its cost, the saving and the peak.

import { get } from "../../common/api.js";
import { changed } from "../../common/dialogs.js";
import { $, make, number, sync, write } from "../../common/dom.js";
import { card, folded, table } from "../../common/parts.js";
import { cost, settings } from "../../common/site.js";
import * as time from "../../common/time.js";
import { showBars } from "../../overview/charts.js";

const RELOAD_MS = 60_000;
const INTERVALS = { day: "Day", week: "Week", month: "Month" };
const inCurrency = (title) => [title, settings.currency].filter(Boolean).join(", ");
const kwh = (energy) => (energy === null ? null : `${number(energy)} kWh`);

const CHARTS = [
  {
    title: () => "Energy charged, kWh",
    series: [
      { name: "Grid", tone: "accent", of: (period) => period.grid_kwh },
      { name: "Solar", tone: "price", of: (period) => period.solar_kwh },
      { name: "Battery", tone: "good", of: (period) => period.storage_kwh },
      {
        name: "Source not recorded",
        tone: "greedy",
        of: (period) => (period.grid_kwh === null ? period.energy_kwh : null),
      },
    ],
  },
  {
    title: () => inCurrency("Energy cost"),
    series: [{ name: "", tone: "accent", of: (period) => period.energy_cost }],
  },
  {
    title: () => inCurrency("Saving on energy"),
    series: [{ name: "", tone: "good", of: (period) => period.energy_saving }],
  },
  { title: () => "The site's peak, kW", series: [{ name: "", tone: "building", of: (period) => period.peak_kw }] },
].map((chart) => ({
  ...chart,
  key: make("p", "", { className: "key" }),
  node: make("div", "", { role: "img", className: "small-chart" }),
}));

const choice = make("fieldset", "", { className: "segments", oninput: changed });
choice.append(make("legend", "One bar for each", { className: "unseen" }));
for (const [value, text] of Object.entries(INTERVALS)) {
  choice
    .appendChild(make("label", text))
    .append(make("input", "", { type: "radio", name: "interval", value, checked: value === "day" }));
}
const interval = () => $(":checked", choice).value;

const grid = make("div", "", { className: "trends" });
for (const { key, node } of CHARTS) grid.appendChild(make("div")).append(key, node);

const figures = table({
  key: (period) => period.first_day,
  columns: {
    From: (p) => p.first_day,
    Energy: (p) => kwh(p.energy_kwh),
    Grid: (p) => kwh(p.grid_kwh),
    Solar: (p) => kwh(p.solar_kwh),
    Battery: (p) => kwh(p.storage_kwh),
    "Energy cost": (p) => cost(p.energy_cost),
    Saving: (p) => cost(p.energy_saving),
    Peak: (p) => `${number(p.peak_kw)} kW`,
  },
  empty: "",
});

const note = "Solar and the battery serve the building first. Demand charges are in the statement, under Bills.";
export const trendsCard = card("Energy and cost", note, [choice], grid, folded("As a table", figures));

function labelOf({ first_day }, by) {
  /** @type {Intl.DateTimeFormatOptions} */
  const parts = by === "month" ? { month: "short", year: "numeric" } : { day: "numeric", month: "short" };
  return new Date(first_day).toLocaleDateString("en-GB", { ...parts, timeZone: "UTC" });
}

function draw({ by, periods }) {
  const labels = periods.map((period) => labelOf(period, by));
  for (const { title, series, key, node } of CHARTS) {
    const shown = series
      .map((each) => ({ ...each, values: periods.map(each.of) }))
      .filter(({ values }) => values.some(Boolean));
    sync(
      key,
      [{ name: title() }, ...shown.filter(({ name }) => name)],
      ({ name }) => name,
      () => make("span"),
      (item, { name, tone }) => {
        write(item, name);
        if (tone) item.dataset.line = tone;
      },
    );
    node.ariaLabel = `${title()}, by ${by}. The figures are in the table below.`;
    showBars(node, labels, shown);
  }
}

let loaded;

export async function showTrends() {
  const by = interval();
  if (loaded?.by !== by || Math.abs(time.now - loaded.at) > RELOAD_MS) {
    const { periods } = await get("console/history", { by });
    if (by !== interval()) return;
    loaded = { by, periods, at: time.now };
  }
  figures.show(loaded.periods.toReversed());
  // Once the page is on show, so that the charts know their width.
  setTimeout(draw, 0, loaded);
}
