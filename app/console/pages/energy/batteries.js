// The site's batteries: their settings, their connections and the sign check.

import { call, get } from "../../common/api.js";
import { confirm, refuse } from "../../common/dialogs.js";
import { make, number, sync, write } from "../../common/dom.js";
import { ask, given, optionsOf } from "../../common/forms.js";
import { button, card, facts, lit } from "../../common/parts.js";
import { changeSite, perKwh, perMwh, priceUnit, replaced, settings } from "../../common/site.js";
import { MIN_SHOWN_KW } from "../../common/thresholds.js";
import { when } from "../../common/time.js";
import { circuitOptions } from "../site/circuits.js";

const KINDS = {
  "sunspec-124": "SunSpec storage (model 124)",
  "sunspec-704": "SunSpec DER (models 704 and 713)",
  victron: "Victron ESS",
  modbus: "Other, by Modbus registers",
  http: "Other, over HTTP",
  mqtt: "MQTT (only watched)",
};
const PHASES = ["L1", "L2", "L3"];
const AMOUNT = { type: "number", min: 0, required: true, half: true };
const SIGNS = [
  { name: "invert_power", label: "Invert its reading", type: "checkbox" },
  { name: "invert_setpoint", label: "Invert its setpoint", type: "checkbox" },
];
const REGISTERS =
  '{"soc": {"address": 10}, "power": {"address": 11}, "setpoint": {"address": 12}, "release": [{"address": 13, "value": 0}]}';
const PATHS = '{"soc": "battery.soc", "power": "battery.watts"}';
const pathOf = (id) => `battery-drivers/${encodeURIComponent(id)}`;
const is =
  (...kinds) =>
  (values) =>
    kinds.includes(values.kind);
const isModbus = ({ kind }) => !["http", "mqtt"].includes(kind);
const at = (time) => when(Date.parse(time));

/**
 * Opens the form of a battery, or of a new one.
 * @param {Data} item
 */
function edit({ battery: old } = {}) {
  const usual = {
    reserve_kwh: 0,
    round_trip_efficiency: 0.85,
    wear_per_mwh: 50,
    phases: PHASES,
    controlled: true,
    charges_from_grid: true,
  };
  const shown = old ?? usual;
  ask({
    title: old ? `The battery ${old.id}` : "Add a battery",
    fields: [
      ...(old ? [] : [{ name: "id", label: "Name", required: true }]),
      { ...AMOUNT, name: "capacity_kwh", label: "Capacity, kWh" },
      { ...AMOUNT, name: "reserve_kwh", label: "Reserve, kWh" },
      { ...AMOUNT, name: "max_charge_kw", label: "Maximum charge, kW" },
      { ...AMOUNT, name: "max_discharge_kw", label: "Maximum discharge, kW" },
      { ...AMOUNT, name: "percent", label: "Round-trip efficiency, %", min: 10, max: 100 },
      { ...AMOUNT, name: "wear", label: `Wear, ${priceUnit()}` },
      { name: "circuit", label: "Circuit", type: "select", options: circuitOptions("The site's connection") },
      { name: "phases", label: "Phases", type: "checks", options: optionsOf(PHASES) },
      {
        name: "controlled",
        label: "Control it",
        type: "checkbox",
        hint: "If not, it is only watched, and nothing is written to it.",
      },
      { name: "charges_from_grid", label: "It may charge from the grid", type: "checkbox" },
    ],
    values: {
      ...shown,
      percent: Number((100 * shown.round_trip_efficiency).toPrecision(12)),
      wear: perKwh(shown.wear_per_mwh),
    },
    verb: old ? "Save" : "Add",
    async run({ percent, wear, ...values }) {
      const fresh = { ...old, ...values, round_trip_efficiency: percent / 100, wear_per_mwh: perMwh(wear) };
      await changeSite((site) => ({ batteries: replaced(site.batteries, old, fresh) }));
      return old ? "The battery is saved." : "The battery is added. Connect it next.";
    },
  });
}

function editExport() {
  ask({
    title: "Export from storage",
    text: "These apply to batteries, and for cars that lend energy.",
    fields: [
      {
        name: "discharge_to_grid",
        label: "Storage may discharge to the grid",
        type: "checkbox",
        hint: "If not, it covers only the site's own load.",
      },
      { name: "export_limit_kw", label: "Export limit, kW (empty for none)", type: "number", min: 0 },
    ],
    values: settings,
    async run(values) {
      await changeSite(() => values);
      return "The export settings are saved.";
    },
  });
}

function parsed(values, name) {
  try {
    return JSON.parse(values[name] ?? null);
  } catch {
    throw refuse(name, "is not JSON");
  }
}

function connect({ battery, driver }) {
  const json = (value) => value && JSON.stringify(value, (_, each) => each ?? undefined);
  const request = (name, label, placeholder) => [
    { name: `${name}_path`, label: `${label}: path`, half: true, when: is("http") },
    { name: `${name}_body`, label: `${label}: JSON to post`, half: true, placeholder, when: is("http") },
  ];
  ask({
    title: `Connect ${battery.id}`,
    text: "The service must be able to reach it over the network. Turn on remote control in the inverter, and turn off any other controller.",
    fields: [
      { name: "kind", label: "Kind", type: "select", options: KINDS },
      { name: "host", label: "Network address", half: true, when: isModbus },
      { name: "port", label: "Port (optional)", type: "number", step: 1, half: true, when: isModbus },
      {
        name: "device_id",
        label: "Modbus address",
        type: "number",
        step: 1,
        when: isModbus,
        hint: "For Victron, that of the VE.Bus inverter: often 227.",
      },
      { name: "rtu", label: "The gateway passes RTU frames", type: "checkbox", when: isModbus },
      {
        name: "ess_mode",
        label: "When released, go back to",
        type: "select",
        options: { 1: "ESS with phase compensation", 2: "ESS without phase compensation" },
        when: is("victron"),
      },
      {
        name: "registers",
        label: "Registers, as JSON",
        type: "textarea",
        rows: 6,
        placeholder: REGISTERS,
        when: is("modbus"),
      },
      {
        name: "url",
        label: "Web address of its status",
        when: is("http"),
        hint: "The address, requests and secret are never shown again, so give them with each change.",
      },
      { name: "topic", label: "Topic", half: true, when: is("mqtt") },
      { name: "soc_topic", label: "Topic of its level, if another", half: true, when: is("mqtt") },
      { name: "every_s", label: "Seconds between its messages", type: "number", min: 1, max: 15, when: is("mqtt") },
      {
        name: "paths",
        label: "Paths in its reply, as JSON",
        type: "textarea",
        placeholder: PATHS,
        when: is("http", "mqtt"),
        hint: 'The path "." reads a bare number.',
      },
      ...request("command", "Setpoint", '{"watts": {power}}'),
      ...request("release", "Release", '{"mode": "auto"}'),
      { name: "secret", label: "Secret (optional)", type: "password", half: true, when: is("http") },
      {
        name: "auth",
        label: "Sent as",
        type: "select",
        options: { bearer: "A bearer token", digest: "A digest password" },
        half: true,
        when: is("http"),
      },
      ...SIGNS,
    ],
    values: { device_id: 1, ...driver, registers: json(driver?.registers), paths: json(driver?.paths) },
    verb: "Connect",
    async run({ command_path, command_body, release_path, release_body, ess_mode, ...values }) {
      const requestOf = (path, body) => (path || body ? { path, body } : null);
      const requests = {
        command: requestOf(command_path, command_body),
        release: requestOf(release_path, release_body),
      };
      const rest = {
        registers: parsed(values, "registers"),
        paths: parsed(values, "paths"),
        ess_mode: Number(ess_mode ?? 1),
        every_s: values.every_s ?? driver?.every_s,
      };
      await call("PUT", pathOf(battery.id), { body: given({ ...values, ...requests, ...rest }) });
      return battery.controlled
        ? "The connection is saved. Check its signs once it is read."
        : "The connection is saved.";
    },
  });
}

async function checkSigns({ battery }) {
  const text =
    "For about half a minute the battery is idle, moves by a small step of at most 10 kW, and is idle again. Choose a time when the site's load is steady.";
  await confirm("Check the signs against the meter?", text, "Start the check");
  await call("POST", `sign-checks/${encodeURIComponent(battery.id)}`);
}

function invert({ battery, driver }) {
  const isWrong = typeof driver.sign_check?.invert_power === "boolean";
  ask({
    title: `The signs of ${battery.id}`,
    text: isWrong && "These are ticked as the check found that they should be.",
    fields: SIGNS,
    values: isWrong ? driver.sign_check : driver,
    async run(signs) {
      await call("PATCH", pathOf(battery.id), { body: signs });
      return "The signs are saved. Check them again.";
    },
  });
}

async function disconnect({ battery }) {
  await confirm(`Disconnect ${battery.id}?`, "It goes back to its own control, and is no longer read.", "Disconnect");
  await call("DELETE", pathOf(battery.id));
}

async function remove({ battery, driver }) {
  await confirm(
    `Remove ${battery.id}?`,
    "It goes back to its own control, and its power will count as the building's.",
    "Remove",
  );
  if (driver) await call("DELETE", pathOf(battery.id));
  await changeSite((site) => ({ batteries: site.batteries.filter(({ id }) => id !== battery.id) }));
}

const doing = (kw) =>
  Math.abs(kw) < MIN_SHOWN_KW ? "idle" : `${kw > 0 ? "charging" : "discharging"} at ${number(Math.abs(kw))} kW`;

function lightOfBattery({ battery, live }) {
  if (!live || live.state === "not_known") return lit("", "Not read yet");
  if (live.state === "stale") return lit("bad", `No reading since ${at(live.last_reading)}`);
  const now = `${Math.round((100 * live.stored_kwh) / battery.capacity_kwh)}% full${live.power_kw === null ? "" : `, ${doing(live.power_kw)}`}`;
  if (live.state === "not_following")
    return lit("warn", `${now}. It did not follow its setpoint, so it is only watched for now`);
  return lit("good", live.state === "watched" ? `${now}; only watched` : now);
}

function lightOfConnection(driver) {
  if (!driver) return "None: its readings must be posted";
  const place = `${KINDS[driver.kind]} at ${driver.host ?? driver.topic}`;
  if (driver.last_error) return lit("bad", `${place}: ${driver.last_error}`);
  if (driver.fault) return lit("bad", `${place} reports: ${driver.fault}`);
  return driver.last_reading ? lit("good", place) : lit("", `${place}: connecting`);
}

function factsOf(item) {
  const { battery, driver } = item;
  const check = driver?.sign_check;
  const tone = { correct: "good", wrong: "bad", unclear: "warn", running: "" }[check?.verdict];
  const isDriven = driver && battery.controlled;
  return {
    Now: lightOfBattery(item),
    Size: `${number(battery.capacity_kwh)} kWh; ${number(battery.max_charge_kw)} kW in, ${number(battery.max_discharge_kw)} kW out`,
    Connection: lightOfConnection(driver),
    ...(isDriven && { Signs: check ? lit(tone, check.text) : lit("warn", "Not checked yet") }),
    ...(isDriven &&
      driver.has_timeout === false && {
        Timeout: lit("warn", "None: if the service stops, it keeps its last setpoint"),
      }),
  };
}

const always = () => true;
const isConnected = ({ driver }) => Boolean(driver);
/** @type {[text: string, action: Action, applies: (item: any) => boolean, role?: Role][]} */
const ACTIONS = [
  ["Edit", edit, always],
  ["Connect", connect, always, "globalAdmin"],
  ["Check the signs", checkSigns, ({ battery, driver }) => Boolean(driver) && battery.controlled],
  ["Invert", invert, isConnected],
  ["Disconnect", disconnect, isConnected, "globalAdmin"],
  ["Remove", remove, always],
];

function create() {
  const [block, buttons] = [make("div", "", { className: "battery" }), make("div", "", { className: "buttons" })];
  buttons.append(...ACTIONS.map(([text, action, , role]) => button(text, () => action(block.item), role)));
  block.append(make("h3"), facts(), buttons);
  return block;
}

function fill(block, item) {
  const [heading, list, buttons] = block.children;
  block.item = item;
  write(heading, item.battery.id);
  list.show(factsOf(item));
  for (const [i, [text, , applies]] of ACTIONS.entries())
    Object.assign(buttons.children[i], { hidden: !applies(item), ariaLabel: `${text}: ${item.battery.id}` });
}

const [blocks, exported] = [make("div"), facts()];
const buttons = [button("Add a battery", () => edit()), button("Set the export", editExport)];
export const batteriesCard = card(
  "Batteries",
  "A battery stores cheap power and surplus solar, and shaves the site's peaks.",
  buttons,
  exported,
  blocks,
);

export async function showBatteries(status) {
  const { drivers } = settings.batteries.length ? await get("battery-drivers") : { drivers: [] };
  const items = settings.batteries.map((battery) => ({
    battery,
    live: status.batteries.find(({ id }) => id === battery.id),
    driver: drivers.find(({ battery_id }) => battery_id === battery.id),
  }));
  sync(blocks, items, ({ battery }) => battery.id, create, fill);
  const limit = settings.export_limit_kw === null ? "Allowed" : `Up to ${number(settings.export_limit_kw)} kW`;
  exported.show(items.length ? { "Discharge to the grid": settings.discharge_to_grid ? limit : "Not allowed" } : {});
}
