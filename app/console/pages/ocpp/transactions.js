// Transactions whose energy a person should check.

import { call, get, segment } from "../../common/api.js";
import { number } from "../../common/dom.js";
import { ask } from "../../common/forms.js";
import { card, table } from "../../common/parts.js";
import { nameOf } from "../../common/site.js";
import { when } from "../../common/time.js";

const kwh = (energy) => (energy === null ? "missing" : `${number(energy, 3)} kWh`);

async function review(transaction) {
  const session = transaction.session_id && (await get(`sessions/${segment(transaction.session_id)}`));
  ask({
    title: `Transaction ${transaction.number}`,
    text: session
      ? `${kwh(session.delivered_kwh)} are booked, but ${transaction.flag_text}.`
      : `Nothing is booked, since ${transaction.flag_text}.`,
    fields: session
      ? [{ name: "energy_kwh", label: "Corrected energy, kWh (empty to confirm)", type: "number", min: 0 }]
      : [],
    verb: "Mark as checked",
    run: (body) =>
      call("POST", `transactions/${transaction.number}/review`, { body }).then(() => "It is marked as checked."),
  });
}

const flagged = table({
  key: (t) => t.number,
  columns: {
    Transaction: (t) => t.number,
    Charger: (t) => nameOf(t.connector ? `${t.station_id}/${t.connector}` : t.station_id),
    Driver: (t) => t.driver_id,
    Start: (t) => when(Date.parse(t.start)),
    "Meter readings": (t) => `${kwh(t.start_register_kwh)} to ${kwh(t.stop_register_kwh)}`,
    Why: (t) => t.flag_text,
  },
  actions: [["Check", review]],
  empty: "",
});
export const flaggedCard = Object.assign(
  card("Transactions to check", "Check these before you bill them.", [], flagged),
  { hidden: true },
);

export async function showFlagged() {
  const { transactions } = await get("transactions", { flagged: true, limit: 50 });
  flagged.show(transactions);
  flaggedCard.hidden = !transactions.length;
}
