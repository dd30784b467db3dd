// The site's monthly statement: what charging cost, by driver and by charger.

import { address, get } from "../../common/api.js";
import { changed } from "../../common/dialogs.js";
import { make, number } from "../../common/dom.js";
import { card, facts, folded, lit, table } from "../../common/parts.js";
import { cost, nameOf } from "../../common/site.js";
import { MIN_SHOWN_KWH } from "../../common/thresholds.js";
import * as time from "../../common/time.js";

const HALF_CENT = 0.005;
const MONTHS_OFFERED = 24;
const month = make("select", "", { ariaLabel: "Period of the statement", oninput: changed });
const totals = facts();
const kwh = (energy) => `${number(energy)} kWh`;

function energyOf({ energy_kwh, assumed_kwh }) {
  if (assumed_kwh < MIN_SHOWN_KWH) return kwh(energy_kwh);
  return `${kwh(energy_kwh)}, ${energy_kwh - assumed_kwh < MIN_SHOWN_KWH ? "assumed" : `${number(assumed_kwh)} of it assumed`}`;
}

const linesBy = (heading, named = (name) => name) =>
  table({
    key: (line) => line.name,
    sorted: true,
    columns: {
      [heading]: (l) => (l.name ? named(l.name) : "Not named"),
      Sessions: (l) => number(l.sessions),
      Energy: energyOf,
      Cost: (l) => cost(l.cost),
      Saving: (l) => cost(l.saving),
    },
    empty: "",
  });
const [drivers, chargers] = [linesBy("Driver"), linesBy("Charger", nameOf)];
const peaks = table({
  key: (line) => line.place,
  columns: {
    "Demand charge": (l) => (l.index === null ? "At any time" : `Charge ${l.index + 1}`),
    Billed: (l) => `${number(l.billed_kw, 2)} kW`,
    Cost: (l) => cost(l.cost),
  },
  empty: "",
});
const [print, byDriver, byCharger] = ["Page to print", "CSV by driver", "CSV by charger"].map((text) =>
  make("a", text),
);

export const statementCard = card(
  "Site statement",
  "What charging cost the site.",
  [print, byDriver, byCharger, month],
  totals,
  peaks,
  folded("By driver", drivers),
  folded("By charger", chargers),
);

function savingOf({ saving, sessions_saving, peak_saving, other_saving }) {
  if (saving === null) return null;
  const parts = [
    [sessions_saving, "in sessions"],
    [peak_saving, "on the peak"],
    [other_saving, "from storage and unfinished charges"],
  ].filter(([amount]) => Math.abs(amount) >= HALF_CENT);
  return parts.length > 1
    ? `${cost(saving)}: ${parts.map(([amount, what]) => `${cost(amount)} ${what}`).join(", ")}`
    : cost(saving);
}

export async function showStatement() {
  if (!month.options.length) month.append(...time.monthOptions(MONTHS_OFFERED));
  const query = { month: month.value };
  print.href = address("statement-page", query);
  byDriver.href = address("statement", { ...query, format: "csv", by: "driver" });
  byCharger.href = address("statement", { ...query, format: "csv", by: "charger" });
  const statement = await get("statement", query);
  if (query.month !== month.value) return;
  totals.show({
    Energy: energyOf(statement),
    "Energy cost": cost(statement.energy_cost),
    "Demand charges": cost(statement.demand_cost),
    ...(Math.abs(statement.storage_cost) >= HALF_CENT && { "Storage, with wear": cost(statement.storage_cost) }),
    ...(statement.lent_kwh > MIN_SHOWN_KWH && { "Lent by cars": kwh(statement.lent_kwh) }),
    Saving: savingOf(statement),
    ...(statement.unpriced_kwh > MIN_SHOWN_KWH && { "Without a price": lit("warn", kwh(statement.unpriced_kwh)) }),
    ...(Math.abs(statement.unassigned_cost) >= HALF_CENT && {
      "Not assigned to a session": cost(statement.unassigned_cost),
    }),
  });
  peaks.show(statement.demand_charges.map((line, place) => ({ ...line, place })));
  drivers.show(statement.drivers);
  chargers.show(statement.chargers);
}
