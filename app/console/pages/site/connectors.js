// How each connector is wired.

import { address, call } from "../../common/api.js";
import { confirm, refuse } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { ask } from "../../common/forms.js";
import { button, card, lit, table } from "../../common/parts.js";
import { changeSite, confirmLessPower, nameOf, replaced, settings } from "../../common/site.js";
import { MIN_CURRENT_A } from "../../common/thresholds.js";
import { PLAN_FIELDS, timesOf, withPlan } from "../../common/week.js";
import { circuitOptions, mainCircuit } from "./circuits.js";

const WIRINGS = {
  "L1 L2 L3": "Three phases",
  "L2 L3 L1": "Three phases, rotated: L2 first",
  "L3 L1 L2": "Three phases, rotated: L3 first",
  L1: "One phase, on L1",
  L2: "One phase, on L2",
  L3: "One phase, on L3",
  "L1 L2": "Between L1 and L2",
  "L2 L3": "Between L2 and L3",
  "L3 L1": "Between L3 and L1",
};
const phasesOf = (charger) => charger.phases.join(" ");

export const wiringFields = (old) => [
  {
    name: "max_current_a",
    label: "Maximum current, A",
    type: "number",
    min: MIN_CURRENT_A,
    max: 2000,
    required: true,
    half: true,
  },
  { name: "circuit", label: "On the circuit", type: "select", options: circuitOptions("Not known") },
  {
    name: "lines",
    label: "Wired to",
    type: "select",
    options: { ...(old && { [phasesOf(old)]: phasesOf(old) }), ...WIRINGS },
  },
];

/** Makes a charger's wiring from the form's values. The voltage follows from its circuit and its phases. */
export function chargerFrom({ lines, ...values }) {
  const phases = lines.split(" ");
  const supply = settings.circuits.find((each) => each.id === values.circuit) ??
    mainCircuit() ?? { neutral: true, phases };
  const volts = supply.voltage_v ?? 230;
  const lacking = phases.find((phase) => !supply.phases.includes(phase));
  if (lacking) throw refuse("lines", `this circuit has no ${lacking}`);
  if (!supply.neutral && phases.length === 1)
    throw refuse("lines", "this circuit has no neutral, so a charger is wired between two phases");
  if (!supply.neutral || phases.length !== 2) return { ...values, phases, voltage_v: volts, neutral: supply.neutral };
  return {
    ...values,
    phases,
    voltage_v: Math.round(volts * (supply.phases.length === 2 ? 2 : Math.sqrt(3))),
    neutral: false,
  };
}

function edit(shown) {
  const old = shown?.phases ? shown : null;
  ask({
    title: shown ? `The wiring of ${nameOf(shown.id)}` : "Add a connector",
    text: shown ? "" : "For a charger that your own software controls over HTTP.",
    fields: [
      ...(shown ? [] : [{ name: "id", label: "Charger id", required: true }]),
      { name: "min_current_a", label: "Minimum current, A", type: "number", min: 0, required: true, half: true },
      ...wiringFields(old),
      ...PLAN_FIELDS,
    ],
    values: old
      ? { ...old, ...timesOf(old.ready_by), lines: phasesOf(old) }
      : {
          min_current_a: MIN_CURRENT_A,
          max_current_a: 16,
          circuit: mainCircuit()?.id,
          lines: mainCircuit()?.phases.join(" "),
        },
    async run({ lines, ...typed }) {
      const values = withPlan(typed, old?.ready_by);
      const isMoved = !old || lines !== phasesOf(old) || values.circuit !== old.circuit;
      const fresh = { ...old, id: shown?.id, ...(isMoved ? chargerFrom({ lines, ...values }) : values) };
      if (old && (isMoved || fresh.max_current_a < old.max_current_a)) await confirmLessPower("Save anyway");
      await changeSite((site) => ({ chargers: replaced(site.chargers, old, fresh) }));
      return `The wiring of ${nameOf(fresh.id)} is saved.`;
    },
  });
}

async function remove(old) {
  await confirm(
    `Clear the wiring of ${nameOf(old.id)}?`,
    "A car on it will then count on every circuit, and may get less power.",
    "Clear",
  );
  await changeSite((site) => ({ chargers: replaced(site.chargers, old, null) }));
}

export async function printCodes() {
  await call("POST", "driver-links", { body: {} });
  location.assign(address("driver-sheet"));
}

const connectors = table({
  key: (charger) => charger.id,
  sorted: true,
  columns: {
    Connector: (c) => nameOf(c.id),
    Circuit: (c) => (c.phases ? (c.circuit ?? "Not known") : lit("warn", "Not entered, so it counts on every circuit")),
    "Wired to": (c) => c.phases && `${WIRINGS[phasesOf(c)] ?? phasesOf(c)}, ${c.voltage_v} V`,
    Current: (c) => c.phases && `${number(c.min_current_a)} to ${number(c.max_current_a)} A`,
  },
  actions: [
    ["Edit", edit],
    ["Clear", remove, "operator", (c) => Boolean(c.phases)],
  ],
  empty: "No connector has been added.",
});

/** Lists the connectors. `seen` has the ids of those in use, whether or not their wiring is entered. */
export function showConnectors(seen) {
  const declared = new Set(settings.chargers.map((charger) => charger.id));
  connectors.show([
    ...[...new Set(seen)].filter((id) => !declared.has(id)).map((id) => ({ id })),
    ...settings.chargers,
  ]);
}

export const connectorsCard = card(
  "Wiring",
  "Each connector's circuit and phases, so that its current is counted on the right fuses.",
  [button("Add a connector", () => edit())],
  connectors,
);
