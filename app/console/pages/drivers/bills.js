// The page of the site's statement, and of drivers' prices and bills.

import { address, call, get } from "../../common/api.js";
import { changed, confirm, refuse } from "../../common/dialogs.js";
import { count, make, number } from "../../common/dom.js";
import { ask, given } from "../../common/forms.js";
import { button, card, facts, table } from "../../common/parts.js";
import { changeSite, confirmPrice, cost, price, priceUnit, replaced, settings } from "../../common/site.js";
import * as time from "../../common/time.js";
import { showStatement, statementCard } from "./statement.js";

const MONTHS_OFFERED = 14;
const isFixed = (each) => each.per_kwh !== null;

function editPrice(old) {
  const amount = { type: "number", min: 0, half: true };
  ask({
    title: old ? `The price of ${old.id}` : "Add a price",
    text: "A change applies to every month that is not closed. To change a price from now on, add one with a first day.",
    fields: [
      { name: "id", label: "Group", required: true, half: true, hint: "“default” is for everyone else." },
      { name: "start", label: "First day (optional)", type: "date", half: true },
      {
        name: "kind",
        label: "Kind",
        type: "select",
        options: { per_kwh: "A fixed price", cost_plus_per_kwh: "What the energy cost, plus a margin" },
      },
      { name: "amount", label: `Price or margin, ${priceUnit()}`, type: "number", required: true },
      { name: "per_month", label: "Monthly fee", ...amount },
      { name: "tax_percent", label: "Tax on top, %", ...amount },
      { name: "demand_charge_percent", label: "Their share of the demand charge, %", type: "number", min: 0, max: 100 },
    ],
    values: old
      ? { ...old, kind: isFixed(old) ? "per_kwh" : "cost_plus_per_kwh", amount: old.per_kwh ?? old.cost_plus_per_kwh }
      : { id: "default" },
    async run({ kind, amount, ...values }) {
      await confirmPrice(amount);
      await changeSite((site) => ({
        driver_prices: replaced(site.driver_prices, old, given({ ...values, [kind]: amount })),
      }));
      return "The price is saved.";
    },
  });
}

async function removePrice(old) {
  await confirm(`Remove the price of ${old.id}?`, "Months that are not closed are billed without it.", "Remove");
  await changeSite((site) => ({ driver_prices: replaced(site.driver_prices, old, null) }));
}

async function close() {
  await confirm(
    `Close ${month.value}?`,
    "Its bills can then never change. A later correction is a line in the next month.",
    "Close the month",
  );
  await call("POST", "closed-months", { body: { month: month.value } });
  return `${month.value} is closed.`;
}

async function mail(bill) {
  if (bill && !bill.driver_id) throw refuse("driver_id", "These sessions have no driver.");
  if (!bill) await confirm("E-mail all statements?", "Each driver who has an address gets one.", "Send");
  const { sent, not_sent } = await call("POST", "bill-mails", {
    body: given({ month: month.value, driver_id: bill?.driver_id ?? null }),
  });
  const failed = Object.entries(not_sent).map(([id, why]) => `${id}: ${why}`);
  return [
    `${count(sent, "statement")} sent.`,
    ...(failed.length ? [`Not sent to ${failed.length}. ${failed.slice(0, 3).join("; ")}.`] : []),
  ].join(" ");
}

const prices = table({
  key: (each) => `${each.id} ${each.start}`,
  columns: {
    Group: (each) => each.id,
    From: (each) => each.start,
    Price: (each) => (isFixed(each) ? price(1000 * each.per_kwh) : `Cost plus ${price(1000 * each.cost_plus_per_kwh)}`),
    "Monthly fee": (each) => cost(each.per_month),
    Tax: (each) => `${number(each.tax_percent, 2)}%`,
    "Demand charge": (each) => `${number(each.demand_charge_percent)}%`,
  },
  actions: [
    ["Edit", editPrice],
    ["Remove", removePrice],
  ],
  empty: "With no price, drivers are not billed.",
});
const month = make("select", "", { ariaLabel: "Month", onchange: changed });
const [print, csv] = ["Statements to print", "CSV for the bookkeeper"].map((text) => make("a", text));
const totals = facts();
const bills = table({
  key: (bill) => bill.place,
  sorted: true,
  columns: {
    Driver: (b) => b.name ?? b.driver_id ?? "Not named",
    "Flat or cost centre": (b) => b.unit,
    Energy: (b) => `${number(Number(b.energy_kwh))} kWh`,
    Owes: (b) => cost(Number(b.total)),
  },
  actions: [
    [
      "Statement",
      ({ driver_id }) => location.assign(address("bill-page", { month: month.value, driver_id })),
      "viewer",
    ],
    ["E-mail", mail],
  ],
  empty: "Nothing is billed for this month.",
});
const [closer, mailer] = [button("Close the month", close), button("E-mail all", () => mail())];

export const parts = [
  statementCard,
  card(
    "Drivers' bills",
    "We take no payments, and the readings are not certified for trade.",
    [print, csv, month, closer, mailer],
    totals,
    bills,
  ),
  card("What drivers pay", "", [button("Add a price", () => editPrice())], prices),
];

export async function refresh() {
  const months = time.monthOptions(MONTHS_OFFERED);
  if (month.options[0]?.value !== months[0].value) month.replaceChildren(...months);
  prices.show(settings.driver_prices);
  const [found] = await Promise.all([get("bills", { month: month.value }), showStatement()]);
  if (found.month !== month.value) return;
  print.href = address("bill-page", { month: found.month });
  csv.href = address("bills", { month: found.month, format: "csv" });
  [closer.hidden, mailer.hidden] = [Boolean(found.closed_at) || found.month === months[0].value, !found.closed_at];
  totals.show({
    Total: cost(Number(found.total)),
    State: found.closed_at ? `Closed by ${found.closed_by}` : "Open, so it may change",
  });
  bills.show(found.bills.map((bill, place) => ({ ...bill, place })));
}
