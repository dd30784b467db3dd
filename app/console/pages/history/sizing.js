// Would a battery pay here: the yearly saving of a few sizes, on the file of the card above.

import { $, fromTemplate, make, number, write } from "../../common/dom.js";
import { table } from "../../common/parts.js";
import { perMwh, settings } from "../../common/site.js";
import { play, queryFor, sessionsInput } from "./backtest.js";

export const sizingCard = fromTemplate("sizing");
const form = $("form", sizingCard);
const chart = $(".savings", form);
const sizeOf = (own) => `${number(own.capacity_kwh)} kWh, ${number(own.power_kw, 2)} kW`;
const whole = (amount) => `${number(amount, 0)} ${settings.currency ?? ""}`.trim();
let running, without;

const payback = (own) => (own.payback_years === null ? null : `${number(own.payback_years)} years`);
const sizes = table({
  key: sizeOf,
  columns: {
    Battery: sizeOf,
    "Self-consumption saves": (own) => whole(own.self_consumption_saving),
    "The plan adds": (own) => whole(own.plan_saving),
    "Saved on peaks": (own) => whole(own.demand_saving),
    Peak: (own) => `${number(own.peak_kw, 0)} kW, from ${number(without.peak_kw, 0)}`,
    "Cycles a year": (own) => number(own.cycles, 0),
    "Break-even per kWh": (own) => whole(own.break_even_per_kwh),
    Payback: payback,
  },
  empty: "",
});
chart.after(sizes);

/** A bar as long as the saving, of which the first part is what self-consumption saves. */
function bar(own, most) {
  const [row, track] = [make("div", "", { className: "saving" }), make("span", "", { className: "bar" })];
  const plain = Math.max(Math.min(own.self_consumption_saving, own.saving), 0);
  for (const amount of [plain, Math.max(own.saving - plain, 0)]) track.appendChild(make("i")).style.width = `${(100 * amount) / most}%`;
  row.append(make("span", sizeOf(own)), track, make("strong", whole(own.saving), { className: "figure" }));
  return row;
}

function showResult(result, news) {
  without = result;
  write(news, result.headline);
  const most = Math.max(1, ...result.sizes.map((own) => own.saving));
  $(".bars", chart).replaceChildren(...result.sizes.map((own) => bar(own, most)));
  chart.hidden = false;
  sizes.show(result.sizes);
  form.sizes.placeholder = result.sizes.map((own) => own.capacity_kwh).join(" ");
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
  await play(form, "backtests/batteries", { query, body }, showResult);
  running = false;
});
