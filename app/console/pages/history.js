// The page of statements, past sessions, and what a file of older ones would have saved.

import { address, get } from "../common/api.js";
import { changed } from "../common/dialogs.js";
import { make, number } from "../common/dom.js";
import { card, facts, lit, paged, table } from "../common/parts.js";
import { cost, nameOf } from "../common/site.js";
import * as time from "../common/time.js";
import { backtestCard } from "./backtest.js";
import { sizingCard } from "./sizing.js";
import { flaggedCard, showFlagged } from "./transactions.js";

const MONTHS_OFFERED = 24;
const month = make("select", "", { ariaLabel: "Month", oninput: changed });
const totals = facts();
const kwh = (energy) => `${number(energy)} kWh`;

function energyOf({ energy_kwh, assumed_kwh }) {
  if (assumed_kwh < 0.05) return kwh(energy_kwh);
  return `${kwh(energy_kwh)}, ${energy_kwh - assumed_kwh < 0.05 ? "assumed" : `${number(assumed_kwh)} of it assumed`}`;
}

const linesBy = (heading, named = String) =>
  table({
    key: (line) => line.name,
    columns: { [heading]: (l) => (l.name ? named(l.name) : "Not named"), Sessions: (l) => number(l.sessions), Energy: energyOf, Cost: (l) => cost(l.cost), Saving: (l) => cost(l.saving) },
    empty: "",
  });
const [drivers, chargers] = [linesBy("Driver"), linesBy("Charger", nameOf)];
const peaks = table({
  key: (line) => line.place,
  columns: { "Demand charge": (l) => (l.index === null ? "At any time" : `Charge ${l.index + 1}`), Billed: (l) => `${number(l.billed_kw, 2)} kW`, Cost: (l) => cost(l.cost) },
  empty: "",
});
const [print, byDriver, byCharger, everySession] = ["Page to print", "CSV by driver", "CSV by charger", "All as CSV"].map((text) => make("a", text));

const sessions = table({
  key: (car) => car.session_id,
  columns: {
    Charger: (car) => nameOf(car.charger_id),
    Driver: (car) => car.driver_id,
    Arrived: (car) => time.when(Date.parse(car.arrival)),
    Ended: (car) => time.when(Date.parse(car.closed_at)),
    Energy: (car) => `${kwh(car.delivered_kwh)}, ${car.metered ? "measured" : "assumed"}`,
    Short: (car) => (car.short_kwh > 0.01 ? lit("warn", kwh(car.short_kwh)) : null),
    Cost: (car) => cost(car.cost),
    Saving: (car) => cost(car.saving),
  },
  empty: "No session has ended yet.",
});
const loadSessions = paged(sessions, (limit) => get("sessions", { state: "closed", first: "newest", limit }).then((page) => [page.sessions, page.next]), 10);

function folded(title, content) {
  const details = make("details");
  details.append(make("summary", title), content);
  return details;
}

export const parts = [
  flaggedCard,
  card("Statement", "", [print, byDriver, byCharger, month], totals, peaks, folded("By driver", drivers), folded("By charger", chargers)),
  card("Past sessions", "", [everySession], sessions),
  backtestCard,
  sizingCard,
];

function savingOf({ saving, sessions_saving, peak_saving, other_saving }) {
  if (saving === null) return null;
  const parts = [[sessions_saving, "in sessions"], [peak_saving, "on the peak"], [other_saving, "from storage and unfinished charges"]].filter(([amount]) => Math.abs(amount) >= 0.005);
  return parts.length > 1 ? `${cost(saving)}: ${parts.map(([amount, what]) => `${cost(amount)} ${what}`).join(", ")}` : cost(saving);
}

function offerMonths() {
  const today = new Date(time.wall(time.now));
  const firstOf = (back) => new Date(Date.UTC(today.getUTCFullYear(), today.getUTCMonth() - back));
  const option = (day) => new Option(day.toLocaleString("en", { month: "long", year: "numeric", timeZone: "UTC" }), day.toISOString().slice(0, 7));
  month.append(...Array.from({ length: MONTHS_OFFERED }, (_, back) => option(firstOf(back))));
}

export async function refresh() {
  if (!month.options.length) offerMonths();
  const query = { month: month.value };
  print.href = address("statement-page", query);
  byDriver.href = address("statement", { ...query, format: "csv", by: "driver" });
  byCharger.href = address("statement", { ...query, format: "csv", by: "charger" });
  everySession.href = address("sessions", { format: "csv" });
  const [statement] = await Promise.all([get("statement", query), loadSessions(), showFlagged()]);
  if (query.month !== month.value) return;
  totals.show({
    Energy: energyOf(statement),
    "Energy cost": cost(statement.energy_cost),
    "Demand charges": cost(statement.demand_cost),
    ...(Math.abs(statement.storage_cost) >= 0.005 && { "Storage, with wear": cost(statement.storage_cost) }),
    ...(statement.lent_kwh > 0.05 && { "Lent by cars": kwh(statement.lent_kwh) }),
    Saving: savingOf(statement),
    ...(statement.unpriced_kwh > 0.05 && { "Without a price": lit("warn", kwh(statement.unpriced_kwh)) }),
    ...(Math.abs(statement.unassigned_cost) >= 0.005 && { "Not on record by session": cost(statement.unassigned_cost) }),
  });
  peaks.show(statement.demand_charges.map((line, place) => ({ ...line, place })));
  drivers.show(statement.drivers);
  chargers.show(statement.chargers);
}
