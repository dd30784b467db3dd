// The building's meters.

import { call } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { ask, given } from "../../common/forms.js";
import { button, card, lit, table } from "../../common/parts.js";
import { when } from "../../common/time.js";
import { circuitOptions, mainCircuit } from "../site/circuits.js";

const MODBUS_KINDS = {
  sdm630: "Eastron SDM630",
  em24: "Carlo Gavazzi EM24",
  sunspec: "A SunSpec meter",
};
const KINDS = {
  "shelly-pro-3em": "Shelly Pro 3EM",
  "homewizard-p1": "HomeWizard P1",
  ...MODBUS_KINDS,
  mqtt: "A topic on the MQTT broker",
};
/** These are added through the API, and can only be edited here. */
const GENERIC_KINDS = { modbus: "Other, by Modbus registers", http: "Other, over HTTP" };
const labelOf = (kind) => KINDS[kind] ?? GENERIC_KINDS[kind];
const COUNTS = { "": "Choose…", both: "The building and the chargers", building: "The building alone" };
const isModbus = ({ kind }) => kind in MODBUS_KINDS || kind === "modbus";
const isMqtt = (values) => values.kind === "mqtt";
const hasHost = (values) => !isMqtt(values);
const addressFields = (kinds) => [
  { name: "kind", label: "Meter", type: "select", options: kinds },
  { name: "host", label: "Network address", required: true, half: true, when: hasHost },
  { name: "port", label: "Port (optional)", type: "number", step: 1, half: true, when: hasHost },
  { name: "topic", label: "Topic", required: true, when: isMqtt, hint: "Set the broker under Settings first." },
  {
    name: "power",
    label: "JSON path of the power",
    placeholder: "ENERGY.Power",
    when: isMqtt,
    hint: "Empty for a bare number.",
  },
  { name: "unit", label: "Its unit", type: "select", options: { 1: "W", 1000: "kW" }, when: isMqtt },
  {
    name: "amps",
    label: "JSON paths of the amps on L1, L2 and L3 (optional)",
    when: isMqtt,
    hint: "With commas between them.",
  },
  {
    name: "every_s",
    label: "Seconds between its messages",
    type: "number",
    min: 1,
    max: 60,
    required: true,
    when: isMqtt,
  },
  {
    name: "device_id",
    label: "Modbus address",
    type: "number",
    step: 1,
    when: isModbus,
    hint: "A Fronius inverter has its meter at 200, or 240 behind a Datamanager.",
  },
  { name: "password", label: "Password (optional)", type: "password", when: ({ kind }) => kind === "shelly-pro-3em" },
];

const buildingFields = () => [
  { name: "circuit", label: "It measures", type: "select", options: circuitOptions("The whole site, in kW only") },
  {
    name: "includes_chargers",
    label: "What it counts",
    type: "select",
    options: COUNTS,
    required: true,
    hint: "A meter at the grid connection counts both.",
  },
  { name: "invert", label: "It shows export as positive", type: "checkbox", hint: "A SolarEdge meter does." },
];
const SOLAR_SIGN = { name: "invert", label: "It shows output as negative", type: "checkbox" };

/**
 * Turns the form's values into the body of `POST /meters`.
 * @param {Data} values
 */
function bodyOf({ power, unit, amps, ...values }) {
  const paths = { power: power ?? ".", watts_per_unit: Number(unit), phase_amps: amps?.split(/\s*,\s*/) };
  return given({ ...values, ...(isMqtt(values) && { paths }) });
}

export function addMeter() {
  ask({
    title: "Add a meter",
    text: "The service must be able to reach it over the network.",
    fields: [...addressFields(KINDS), ...buildingFields()],
    values: { device_id: 1, every_s: 10, circuit: mainCircuit()?.id },
    verb: "Add",
    async run(values) {
      await call("POST", "meters", {
        body: bodyOf({ ...values, includes_chargers: values.includes_chargers === "both" }),
      });
      return "The meter is added. Check that its reading is positive while the building imports.";
    },
  });
}

export function addSolarMeter() {
  ask({
    title: "Add a solar meter",
    text: "Add one for each inverter: their readings are summed. The service must be able to reach it over the network.",
    fields: [...addressFields({ ...KINDS, sunspec: "A SunSpec inverter or meter" }), SOLAR_SIGN],
    values: { kind: "sunspec", device_id: 1, every_s: 10 },
    verb: "Add",
    async run(values) {
      await call("POST", "meters", { body: bodyOf({ ...values, solar: true }) });
      return "The solar meter is added. Check its reading under Meters while the sun is up.";
    },
  });
}

function edit({ id, solar, settings }) {
  const { kind, paths } = settings;
  // The form has no fields for a map of registers or for a web address, which stay as they are.
  const address = addressFields({ [kind]: labelOf(kind) }).filter(({ name }) => kind !== "http" || name === "kind");
  ask({
    title: "Edit the meter",
    text: "A password that you leave empty stays, unless the address changes.",
    fields: [...address, ...(solar ? [SOLAR_SIGN] : buildingFields())],
    values: {
      ...settings,
      includes_chargers: settings.includes_chargers ? "both" : "building",
      power: paths?.power,
      unit: paths?.watts_per_unit,
      amps: paths?.phase_amps?.join(", "),
    },
    async run({ password = null, power, unit, amps, ...values }) {
      const body = { ...values, ...given({ password }) };
      if (!solar) body.includes_chargers = values.includes_chargers === "both";
      if (isMqtt(values)) body.paths = { ...paths, ...bodyOf({ kind, power, unit, amps }).paths };
      await call("PATCH", `meters/${encodeURIComponent(id)}`, { body });
      return "The meter is saved. Check its reading.";
    },
  });
}

async function removeSolarMeter(id) {
  await confirm("Remove this solar meter?", "Its output will no longer be measured.", "Remove");
  await call("DELETE", `meters/${encodeURIComponent(id)}`);
}

function remove({ id, solar }) {
  if (solar) return removeSolarMeter(id);
  ask({
    title: "Remove this meter?",
    text: "Without its readings the cars get less power, since the building's load is then unknown.",
    fields: [
      {
        name: "forget_load",
        label: "Forget the building's load",
        type: "checkbox",
        hint: "The cars may then take the whole fuse. First lower its amps to what the building always leaves.",
      },
    ],
    verb: "Remove",
    async run({ forget_load }) {
      await call("DELETE", `meters/${encodeURIComponent(id)}`, { query: { forget_load: String(forget_load) } });
      return "The meter is removed.";
    },
  });
}

export function lightOfMeter({ last_error, last_reading, load_kw, solar, solar_kw }) {
  if (solar && last_error && last_reading)
    return lit(
      "warn",
      last_error.startsWith("no answer")
        ? `No answer since ${when(Date.parse(last_reading))}; many inverters sleep at night`
        : last_error,
    );
  if (last_error) return lit("bad", last_error);
  return last_reading
    ? lit("good", `${number(load_kw ?? solar_kw)} kW at ${when(Date.parse(last_reading))}`)
    : lit("", "Not read yet");
}

export const meters = table({
  key: (meter) => meter.id,
  columns: {
    Meter: (m) => (m.solar && m.kind === "sunspec" ? "A SunSpec inverter" : labelOf(m.kind)),
    Address: (m) => m.host ?? m.topic,
    Measures: (m) => (m.solar ? "Solar output" : (m.circuit ?? "The whole site")),
    Reading: lightOfMeter,
  },
  actions: [
    ["Edit", edit, "globalAdmin"],
    ["Remove", remove, "globalAdmin"],
  ],
  empty: "The service reads no meter.",
});
export const metersCard = card(
  "Meters",
  "With a meter, the cars get the capacity that the building is not using (dynamic load balancing).",
  [button("Add a meter", addMeter, "globalAdmin")],
  meters,
);
