// The supply, and the circuits behind it.

import { confirm } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { ask, optionsOf } from "../../common/forms.js";
import { byName } from "../../common/names.js";
import { button, card, table } from "../../common/parts.js";
import { changeSite, confirmLessPower, confirmMorePower, isLower, replaced, settings } from "../../common/site.js";
import { LARGE_FUSE_A, MIN_CURRENT_A } from "../../common/thresholds.js";

export const PHASES = ["L1", "L2", "L3"];
const SUPPLIES = {
  "Three phases, 230/400 V": { phases: PHASES, voltage_v: 230, neutral: true },
  "One phase, 230 V": { phases: ["L1"], voltage_v: 230, neutral: true },
  "Three phases, 230 V with no neutral": { phases: PHASES, voltage_v: 230, neutral: false },
  "Split phase, 120/240 V": { phases: ["L1", "L2"], voltage_v: 120, neutral: true },
  "Three phases, 120/208 V": { phases: PHASES, voltage_v: 120, neutral: true },
  "Three phases, 277/480 V": { phases: PHASES, voltage_v: 277, neutral: true },
};
const OTHER = "Another";

export const mainCircuit = () => settings.circuits.find((circuit) => !circuit.parent);
export const circuitOptions = (first, except) => ({
  "": first,
  ...optionsOf(
    settings.circuits
      .map((circuit) => circuit.id)
      .filter((id) => id !== except)
      .sort(byName),
  ),
});

function supplyOf({ phases, voltage_v, neutral }) {
  const isIt = (kind) => `${kind.phases}` === `${phases}` && kind.voltage_v === voltage_v && kind.neutral === neutral;
  return Object.keys(SUPPLIES).find((name) => isIt(SUPPLIES[name])) ?? OTHER;
}

export const describeSupply = (circuit) =>
  supplyOf(circuit) === OTHER
    ? [circuit.phases.join(" "), circuit.voltage_v && `${circuit.voltage_v} V`].filter(Boolean).join(", ")
    : supplyOf(circuit);

export const describeLimit = ({ limit_a, limit_kw }) =>
  [limit_a !== null && `${number(limit_a)} A`, limit_kw !== null && `${number(limit_kw)} kW`]
    .filter(Boolean)
    .join(", ") || "None";

/** Describes the limits of the circuits that the grid feeds directly. It is empty if they have none. */
export function describeMainFuses() {
  const mains = settings.circuits.filter((circuit) => !circuit.parent);
  if (mains.every((circuit) => describeLimit(circuit) === "None")) return "";
  return mains.map((circuit) => (mains.length > 1 ? `${circuit.id}: ` : "") + describeLimit(circuit)).join("; ");
}

const isOther = (values) => values.supply === OTHER;
const SUPPLY_FIELDS = [
  { name: "supply", label: "Supply", type: "select", options: optionsOf([...Object.keys(SUPPLIES), OTHER]) },
  { name: "phases", label: "Phases", type: "checks", options: optionsOf(PHASES), when: isOther },
  {
    name: "voltage_v",
    label: "Voltage, V",
    type: "number",
    when: isOther,
    hint: "From phase to neutral; with no neutral, between two phases.",
  },
  { name: "neutral", label: "It has a neutral", type: "checkbox", when: isOther },
];
const FUSE = { name: "limit_a", label: "Fuse, A on each phase", type: "number", min: 0, max: 10_000 };
const LIMITS = ["limit_a", "limit_kw", "max_imbalance_a"];

async function save(old, { supply, ...values }) {
  const fresh = { ...old, ...values, ...SUPPLIES[supply] };
  const isTighter = LIMITS.some((name) => isLower(fresh[name], old?.[name]));
  if (fresh.limit_a > LARGE_FUSE_A && fresh.limit_a !== old?.limit_a) {
    await confirm(
      `Is the fuse really ${number(fresh.limit_a)} A?`,
      "Few sites have one that large. If the real fuse is smaller, the cars will trip it.",
      "Save anyway",
    );
  } else if (old && LIMITS.some((name) => isLower(old[name], fresh[name]))) {
    await confirmMorePower();
  }
  if (isTighter || (old && supply !== supplyOf(old))) await confirmLessPower("Save anyway");
  await changeSite((site) => ({ circuits: replaced(site.circuits, old, fresh) }));
  return `The circuit ${fresh.id} is saved.`;
}

/** Opens a short form for the main circuit. */
export function editSupply() {
  const old = mainCircuit();
  const hint =
    "If the building is behind this fuse too, give only the amps that are always left for the cars, until a meter measures it.";
  ask({
    title: "The supply",
    fields: [...SUPPLY_FIELDS, { ...FUSE, min: MIN_CURRENT_A, required: true, hint }],
    values: old ? { ...old, supply: supplyOf(old) } : { phases: PHASES, neutral: true },
    run: (values) => save(old, { id: old?.id ?? "main", ...values }),
  });
}

function editCircuit(old) {
  const like = old ?? mainCircuit() ?? Object.values(SUPPLIES)[0];
  const isMain = (values) => !values.parent;
  const transformers = { "": "None", "delta-wye": "Delta-wye", "wye-wye": "Wye-wye" };
  ask({
    title: old ? `The circuit ${old.id}` : "Add a circuit",
    fields: [
      ...(old ? [] : [{ name: "id", label: "Name", required: true }]),
      { name: "parent", label: "Fed from", type: "select", options: circuitOptions("The grid", old?.id) },
      ...SUPPLY_FIELDS,
      { ...FUSE, half: true },
      { name: "limit_kw", label: "Limit, kW (optional)", type: "number", min: 0, half: true },
      { name: "max_imbalance_a", label: "Maximum imbalance between phases, A (optional)", type: "number", min: 0 },
      {
        name: "transformer",
        label: "Transformer above it",
        type: "select",
        options: transformers,
        when: (values) => !isMain(values),
      },
      { name: "chargers_only", label: "It feeds nothing but chargers", type: "checkbox", when: isMain },
    ],
    values: {
      ...(old ?? { parent: like.id }),
      phases: like.phases,
      voltage_v: like.voltage_v,
      neutral: like.neutral,
      supply: supplyOf(like),
    },
    run: (values) => save(old, { transformer: null, ...values }),
  });
}

async function remove(old) {
  const { id } = old;
  const users = [
    ...settings.chargers.filter((each) => each.circuit === id),
    ...settings.circuits.filter((each) => each.parent === id),
  ];
  if (users.length) return `Move or remove ${users[0].id} first: it is on this circuit.`;
  await confirm(`Remove the circuit ${id}?`, "Its limit will no longer apply.", "Remove");
  await changeSite((site) => ({
    circuits: replaced(site.circuits, old, null),
    curtailments: site.curtailments.filter((each) => each.circuit !== id),
  }));
  return `The circuit ${id} is removed.`;
}

export const circuits = table({
  key: (circuit) => circuit.id,
  sorted: true,
  columns: {
    Circuit: (c) => c.id,
    "Fed from": (c) => c.parent ?? "The grid",
    Supply: describeSupply,
    Limit: describeLimit,
  },
  actions: [
    ["Edit", editCircuit],
    ["Remove", remove],
  ],
  empty: "No circuit has been added, so no fuse is protected in amps.",
});
export const circuitsCard = card(
  "Circuits",
  "Each fuse or cable that chargers share.",
  [button("Add a circuit", () => editCircuit())],
  circuits,
);
