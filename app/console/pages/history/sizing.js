// Battery sizing: the yearly saving of a few sizes, on the backtest's file of sessions.

import { $, fromTemplate, make, number, write } from "../../common/dom.js";
import { table } from "../../common/parts.js";
import { perMwh, settings } from "../../common/site.js";
import { queryFor, runBacktest, sessionsInput } from "./backtest.js";

export const sizingCard = fromTemplate("sizing");
const form = $("form", sizingCard);
const chart = $(".savings", form);
const sizeOf = (size) => `${number(size.capacity_kwh)} kWh, ${number(size.power_kw, 2)} kW`;
const whole = (amount) => `${number(amount, 0)} ${settings.currency ?? ""}`.trim();
let running, without;

const payback = (size) => (size.payback_years === null ? null : `${number(size.payback_years)} years`);
const sizes = table({
  key: sizeOf,
  columns: {
    Battery: sizeOf,
    "Self-consumption saves": (size) => whole(size.self_consumption_saving),
    "The plan adds": (size) => whole(size.plan_saving),
    "Saved on peaks": (size) => whole(size.demand_saving),
    Peak: (size) => `${number(size.peak_kw, 0)} kW, from ${number(without.peak_kw, 0)}`,
    "Cycles a year": (size) => number(size.cycles, 0),
    "Break-even per kWh": (size) => whole(size.break_even_per_kwh),
    Payback: payback,
  },
  empty: "",
});
chart.after(sizes);

/** Makes a bar as long as the saving. Its first part is what self-consumption saves. */
function bar(size, largest) {
  const [row, track] = [make("div", "", { className: "saving" }), make("span", "", { className: "bar" })];
  const plain = Math.max(Math.min(size.self_consumption_saving, size.saving), 0);
  for (const amount of [plain, Math.max(size.saving - plain, 0)])
    track.appendChild(make("i")).style.width = `${(100 * amount) / largest}%`;
  row.append(make("span", sizeOf(size)), track, make("strong", whole(size.saving), { className: "figure" }));
  return row;
}

function showResult(result, summary) {
  without = result;
  write(summary, result.headline);
  const largest = Math.max(1, ...result.sizes.map((size) => size.saving));
  $(".bars", chart).replaceChildren(...result.sizes.map((size) => bar(size, largest)));
  chart.hidden = false;
  sizes.show(result.sizes);
  form.sizes.placeholder = result.sizes.map((size) => size.capacity_kwh).join(" ");
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const [[file], [building]] = [sessionsInput.files, form.building.files];
  if (!file) return write($(".error", form), "Choose a file of sessions in the card above first.");
  if (running) return;
  const body = new FormData();
  body.append("file", file);
  if (building) body.append("building", building);
  const query = {
    ...queryFor(file),
    sizes: form.sizes.value.trim(),
    price_per_kwh: form.price_per_kwh.value,
    round_trip_efficiency: String(form.round_trip_efficiency.valueAsNumber / 100),
    wear_per_mwh: String(perMwh(form.wear_per_mwh.valueAsNumber)),
  };
  running = chart.hidden = true;
  sizes.show([]);
  await runBacktest(form, "backtests/batteries", { query, body }, showResult);
  running = false;
});
