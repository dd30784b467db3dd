// Lower limits for a while.

import { call } from "../../common/api.js";
import { confirm, refuse } from "../../common/dialogs.js";
import { ask, given, instantOf } from "../../common/forms.js";
import { card, table } from "../../common/parts.js";
import { changeSite, confirmLessPower, replaced, settings } from "../../common/site.js";
import * as time from "../../common/time.js";
import { circuitOptions, describeLimit } from "../site/circuits.js";

const hasAmps = ({ circuit }) => settings.circuits.some((each) => each.id === circuit && each.limit_a !== null);

export function addCurtailment() {
  ask({
    title: "Curtail",
    text: `A lower limit for a while, such as a grid operator asks for. Times are in ${time.zone}.`,
    fields: [
      { name: "circuit", label: "On", type: "select", options: circuitOptions("The whole site") },
      { name: "limit_kw", label: "Limit, kW", type: "number", min: 0, half: true },
      { name: "limit_a", label: "Limit in amps", type: "number", min: 0, half: true, when: hasAmps },
      { name: "start", label: "From (empty for now)", type: "datetime-local" },
      { name: "end", label: "Until", type: "datetime-local", required: true },
    ],
    values: { end: time.toInput(Math.ceil(time.now / time.HOUR + 1) * time.HOUR) },
    verb: "Curtail",
    async run(values) {
      if ((values.limit_kw ?? values.limit_a ?? null) === null) throw refuse("limit_kw", "is needed");
      const body = given({
        ...values,
        start: values.start && instantOf(values, "start"),
        end: instantOf(values, "end"),
      });
      if (Date.parse(body.end) <= Math.max(time.now, Date.parse(body.start) || 0))
        throw refuse("end", "must be after the start, and in the future");
      await confirmLessPower("Curtail anyway");
      await call("POST", "curtailments", { body });
      return "The curtailment is added.";
    },
  });
}

async function lift(curtailment) {
  await confirm(
    "Lift this curtailment?",
    "The cars may draw more immediately. Lift it only if whoever asked for it allows that.",
    "Lift",
  );
  await changeSite((site) => ({ curtailments: replaced(site.curtailments, curtailment, null) }));
  return "The curtailment is lifted.";
}

const curtailments = table({
  key: (curtailment) => JSON.stringify(curtailment),
  columns: {
    On: (curtailment) => curtailment.circuit ?? "The whole site",
    Limit: describeLimit,
    From: (curtailment) =>
      Date.parse(curtailment.start) <= time.now ? "In force" : time.when(Date.parse(curtailment.start)),
    Until: (curtailment) => time.when(Date.parse(curtailment.end)),
  },
  actions: [["Lift", lift]],
  empty: "",
});
export const curtailmentsCard = Object.assign(card("Curtailments", "", [], curtailments), {
  id: "curtailments",
  hidden: true,
});

export function showCurtailments() {
  const coming = settings.curtailments.filter((curtailment) => Date.parse(curtailment.end) > time.now);
  curtailments.show(coming);
  curtailmentsCard.hidden = !coming.length;
}
