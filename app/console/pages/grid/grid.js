// The page of the grid operator's limits: those in force, section 14a's input, and the log.

import { address, call, get, segment } from "../../common/api.js";
import { confirm, refuse } from "../../common/dialogs.js";
import { make, number } from "../../common/dom.js";
import { ask, given, instantOf } from "../../common/forms.js";
import { button, card, lit, paged, table } from "../../common/parts.js";
import { confirmLessPower } from "../../common/site.js";
import * as time from "../../common/time.js";
import { describeLimit } from "../site/circuits.js";
import { dimmingCard, showDimming } from "./dimming.js";
import { openAdrCard, showOpenAdr } from "./openadr.js";

// The logged draw includes the seconds in which cars follow a cut, so a small excess is no breach.
const BREACH_RATIO = 1.05;
const BREACH_MARGIN_KW_OR_A = 0.1;
const SCOPES = { site: "The whole site", controllable: "Cars and batteries" };
const SOURCES = { api: "Entered or posted", curtailment: "Curtailment", "14a": "Section 14a", openadr: "OpenADR" };
const at = (moment) => moment && time.when(Date.parse(moment));
const described = {
  Source: ({ source, id, note }) =>
    [SOURCES[source] ?? source, source === "api" && id, note].filter(Boolean).join(": "),
  On: ({ circuit, scope }) => circuit ?? SCOPES[scope],
  Limit: describeLimit,
};

function addLimit() {
  ask({
    title: "Add a grid limit",
    text: `Times are in ${time.zone}.`,
    fields: [
      {
        name: "id",
        label: "Name",
        required: true,
        hint: "Such as the grid operator's reference. The same name again replaces the limit.",
      },
      { name: "scope", label: "On", type: "select", options: SCOPES, half: true },
      { name: "limit_kw", label: "Limit, kW", type: "number", min: 0, required: true, half: true },
      { name: "start", label: "From (empty for now)", type: "datetime-local" },
      { name: "end", label: "Until (empty for no end)", type: "datetime-local" },
    ],
    verb: "Add",
    async run({ id, ...values }) {
      const body = given({
        ...values,
        start: values.start && instantOf(values, "start"),
        end: values.end && instantOf(values, "end"),
      });
      if (Date.parse(body.end) <= Math.max(time.now, Date.parse(body.start) || 0))
        throw refuse("end", "must be after the start, and in the future");
      await confirmLessPower("Add it anyway");
      await call("PUT", `grid-limits/${segment(id)}`, { body });
      return "The limit is added.";
    },
  });
}

async function lift({ id }) {
  await confirm(
    "Lift this limit?",
    "The cars may draw more immediately. Lift it only if the grid operator allows that.",
    "Lift",
  );
  await call("DELETE", `grid-limits/${segment(id)}`);
  return "The limit is lifted.";
}

const active = table({
  key: ({ source, id, circuit }) => JSON.stringify([source, id, circuit]),
  columns: {
    ...described,
    From: ({ in_force, start }) => (in_force ? lit("warn", "In force") : at(start)),
    Until: ({ end }) => at(end) ?? "No end",
  },
  actions: [["Lift", lift, "operator", ({ source }) => source === "api"]],
  empty: "No limit is in force, and none is announced.",
});

/** Formats a log entry's mean or highest draw, and marks it if it is over the limit. */
function drawn(entry, figure) {
  const [value, limit, unit] =
    entry.limit_kw === null
      ? [entry[`${figure}_a`], entry.limit_a, "A"]
      : [entry[`${figure}_kw`], entry.limit_kw, "kW"];
  if (value === null) return null;
  return value > BREACH_RATIO * limit + BREACH_MARGIN_KW_OR_A
    ? lit("bad", `${number(value, 2)} ${unit}, over the limit`)
    : `${number(value, 2)} ${unit}`;
}

const log = table({
  key: (entry) => JSON.stringify([entry.source, entry.id, entry.circuit, entry.start, entry.limit_kw]),
  columns: {
    ...described,
    From: ({ start }) => at(start),
    Until: ({ end }) => (end && Date.parse(end) <= time.now ? at(end) : "Still in force"),
    "Mean draw": (entry) => drawn(entry, "mean"),
    "Highest draw": (entry) => drawn(entry, "highest"),
  },
  empty: "There has been no limit yet.",
});

const showLog = paged(log, async (limit) => {
  const page = await get("grid-limits/log", { limit });
  return [page.limits, Boolean(page.next)];
});

const download = make("a", "Download as CSV");
export const parts = [
  card(
    "Grid limits",
    "If several overlap, the lowest applies. Cars charge early when a limit is announced.",
    [button("Add a limit", addLimit)],
    active,
  ),
  dimmingCard,
  openAdrCard,
  card("Log", "Kept for at least two years. The highest draw is a mean over five minutes.", [download], log),
];

export async function refresh() {
  const [{ limits }] = await Promise.all([get("grid-limits"), showDimming(), showOpenAdr(), showLog()]);
  active.show(limits);
  download.href = address("grid-limits/log", { format: "csv" });
}
