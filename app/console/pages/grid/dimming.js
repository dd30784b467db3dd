// Section 14a's input, by which a German grid operator dims the site.

import { call, get } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { count, number } from "../../common/dom.js";
import { ask, given, optionsOf } from "../../common/forms.js";
import { button, card, lit, table } from "../../common/parts.js";
import { confirmLessPower } from "../../common/site.js";
import { when } from "../../common/time.js";

const KINDS = { modbus: "Modbus TCP", http: "HTTP", mqtt: "MQTT", pushed: "Posted to the API" };
const SIGNALS = { contact: "A contact", watts: "A limit in watts" };
const TABLES = { discrete: "Discrete input", coil: "Coil", input: "Input register", holding: "Holding register" };
const isModbus = (values) => values.kind === "modbus";
const isHttp = ({ kind }) => kind === "http";
const isMqtt = ({ kind }) => kind === "mqtt";
const isRegister = (values) => isModbus(values) && ["input", "holding"].includes(values.table);
const isWatts = ({ signal }) => signal === "watts";
const kw = (value) => `${number(value, 2)} kW`;

async function setUp() {
  const { input, devices, proposed_kw } = await get("dimming");
  const kinds = document.body.classList.contains("globalAdmin") ? KINDS : { pushed: KINDS.pushed };
  ask({
    title: "Set up section 14a",
    text: "The safe limit applies until the first value arrives. Only a global admin may give an address.",
    fields: [
      { name: "kind", label: "Read over", type: "select", options: kinds, half: true },
      { name: "signal", label: "The signal", type: "select", options: SIGNALS, half: true },
      { name: "host", label: "Network address", required: true, half: true, when: isModbus },
      { name: "port", label: "Port (optional)", type: "number", step: 1, half: true, when: isModbus },
      { name: "device_id", label: "Modbus address", type: "number", step: 1, half: true, when: isModbus },
      { name: "table", label: "Table", type: "select", options: TABLES, half: true, when: isModbus },
      {
        name: "address",
        label: "Input or register, from 0",
        type: "number",
        step: 1,
        min: 0,
        required: true,
        half: true,
        when: isModbus,
      },
      {
        name: "number",
        label: "Number type",
        type: "select",
        options: optionsOf(["uint16", "int16", "uint32", "int32", "float32"]),
        half: true,
        when: isRegister,
      },
      {
        name: "low_word_first",
        label: "The low word comes first",
        type: "checkbox",
        when: (values) => isRegister(values) && values.number.endsWith("32"),
      },
      { name: "url", label: "Web address", required: true, when: isHttp, hint: "Only its host is shown again." },
      {
        name: "topic",
        label: "Topic",
        required: true,
        when: isMqtt,
        hint: "On the site's broker. The value must be repeated within the timeout.",
      },
      {
        name: "path",
        label: "JSON path",
        required: true,
        half: true,
        when: (values) => isHttp(values) || isMqtt(values),
        hint: "Such as state, or a dot for a bare value.",
      },
      { name: "password", label: "Password (optional)", type: "password", half: true, when: isHttp },
      { name: "invert", label: "The open contact dims", type: "checkbox", when: (values) => !isWatts(values) },
      { name: "watts_per_unit", label: "Watts per unit", type: "number", half: true, when: isWatts },
      { name: "no_limit_value", label: "Value for no limit (optional)", type: "number", half: true, when: isWatts },
      {
        name: "limit_kw",
        label: "Dimmed power, kW",
        type: "number",
        min: 0,
        required: true,
        hint: `The formula gives ${kw(proposed_kw)} for this site's ${count(devices, "device")}. Use the grid operator's figure if you have one. A charger that is offline keeps within it.`,
      },
      {
        name: "safe_kw",
        label: "Safe limit, kW (optional)",
        type: "number",
        min: 0,
        half: true,
        hint: "If empty, the dimmed power.",
      },
      {
        name: "timeout_s",
        label: "Timeout, seconds",
        type: "number",
        min: 3,
        half: true,
        hint: "With no value for this long, the safe limit applies.",
      },
    ],
    values: {
      device_id: 1,
      address: 0,
      watts_per_unit: 1,
      timeout_s: 120,
      limit_kw: proposed_kw,
      ...input,
      ...input?.modbus,
      safe_kw: input?.safe_kw === input?.limit_kw ? null : input.safe_kw,
    },
    async run({ table, address, number, low_word_first, ...values }) {
      const modbus = isModbus(values) ? { table, address, number, low_word_first } : null;
      await confirmLessPower("Set it up anyway");
      await call("PUT", "dimming", {
        body: given({ ...values, modbus, rtu: modbus && (input?.rtu ?? null), every_s: input?.every_s ?? null }),
      });
      return "It is set up. Switch the signal once, and check that its state changes here.";
    },
  });
}

async function remove() {
  await confirm("Remove this input?", "The grid operator can then no longer dim the site. The log is kept.", "Remove");
  await call("DELETE", "dimming");
}

function light({ state, in_force_kw, safe_kw, last_reading, last_error }) {
  const heard = last_reading ? when(Date.parse(last_reading)) : null;
  const cause = last_error ? ` Last error: ${last_error}` : "";
  if (state === "silent")
    return lit("bad", `No value${heard ? ` since ${heard}` : ""}, so ${kw(in_force_kw ?? safe_kw)} applies.${cause}`);
  if (state === "waiting") return lit(last_error ? "bad" : "warn", `No value yet, so ${kw(safe_kw)} applies.${cause}`);
  const text = `${state === "dimmed" ? `Dimmed to ${kw(in_force_kw)}` : "Not dimmed"}, as of ${heard}.${cause}`;
  return lit(last_error ? "bad" : state === "dimmed" ? "warn" : "good", text);
}

const inputs = table({
  key: () => "input",
  columns: {
    Input: ({ signal }) => SIGNALS[signal],
    "Read over": ({ kind, host, topic }) => [KINDS[kind], host ?? topic].filter(Boolean).join(", at "),
    "Dimmed power": ({ limit_kw }) => kw(limit_kw),
    "Safe limit": ({ safe_kw, timeout_s }) => `${kw(safe_kw)} after ${number(timeout_s)} s`,
    State: light,
  },
  actions: [["Remove", remove]],
  empty: "No input is set up.",
});

export const dimmingCard = card(
  "Section 14a",
  "In Germany the grid operator may dim what cars and batteries take from the grid. Solar surplus comes on top. EEBUS is not supported, and Driftcharge is not certified.",
  [button("Set up the input", setUp)],
  inputs,
);

export async function showDimming() {
  const { input } = await get("dimming");
  inputs.show(input ? [input] : []);
}
