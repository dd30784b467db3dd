// One station's page: its state, commands, faults, quirks, configuration and messages.

import { address, call, get } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { make, number, write } from "../../common/dom.js";
import { ask, given, optionsOf } from "../../common/forms.js";
import { byName } from "../../common/names.js";
import { button, card, facts, lit, paged, table } from "../../common/parts.js";
import { nameOf, settings } from "../../common/site.js";
import { when } from "../../common/time.js";
import { backEndCard, showBackEnd } from "./back_end.js";
import { lightOf, newPassword, pathOf } from "./stations.js";

const MAX_DRIVERS = 10_000;
const COMMANDS = {
  restart: "Restart",
  stop: "Stop",
  start: "Start",
  unlock: "Unlock",
  take_out_of_service: "Take out of service",
  put_in_service: "Put in service",
  get_configuration: "Read configuration",
  set_configuration: "Change configuration",
  update_firmware: "Update firmware",
  get_diagnostics: "Fetch diagnostics",
};
const CONSEQUENCES = {
  restart: "Its cars stop charging. Until it is back, only the limit that is set in the charger itself applies.",
  stop: "The car gets no more until it is started again.",
  unlock: "Its session ends, and anyone can then take the cable.",
  take_out_of_service: "No new car can charge there until you put it in service again.",
};
const AUTOMATIC = { "": "Automatic" };
const YES_NO = { ...AUTOMATIC, true: "Yes", false: "No" };
/** @type {(Field & {options: Record<string, string>})[]} */
const QUIRKS = [
  { name: "unit", label: "Unit of its limits", options: { ...AUTOMATIC, A: "Amps", W: "Watts" } },
  { name: "dc", label: "DC charger", options: YES_NO },
  { name: "kind", label: "Kind of profile", options: { ...AUTOMATIC, ...optionsOf(["Absolute", "Relative"]) } },
  {
    name: "purpose",
    label: "Profile for a car",
    options: { ...AUTOMATIC, ...optionsOf(["TxProfile", "TxDefaultProfile"]) },
  },
  { name: "single_period", label: "One period only", options: YES_NO },
  { name: "skip_setup", label: "Skip automatic configuration", options: YES_NO },
  { name: "start_on_plug_in", label: "Start without a card", options: YES_NO },
  { name: "needs_password", label: "Needs a password", options: { true: "Yes", false: "No" } },
];
const at = (time) => when(Date.parse(time));
const kw = (power) => (power === null ? null : `${number(power)} kW`);
let station;

export const send = (id, body) => call("POST", `${pathOf(id)}/commands`, { body, timeoutS: 30 });

async function runCommand(command, values = {}) {
  const subject = nameOf(values.connector ? `${station.id}/${values.connector}` : station.id);
  if (CONSEQUENCES[command])
    await confirm(`${COMMANDS[command]}: ${subject}?`, CONSEQUENCES[command], COMMANDS[command]);
  const { status } = await send(station.id, { command, ...given(values) });
  return `${subject} answered: ${status}.`;
}

const commandForm = (command, text, fields) => (values) =>
  ask({ title: COMMANDS[command], text, fields, values, verb: "Send", run: (answers) => runCommand(command, answers) });
const URL_FIELD = [
  {
    name: "url",
    label: "Address",
    required: true,
    hint: "Such as https:// or ftp://. The charger itself must be able to reach it.",
  },
];
const updateFirmware = commandForm(
  "update_firmware",
  "It restarts afterwards. Use only its maker's firmware, and check its own current limit again.",
  URL_FIELD,
);
const fetchDiagnostics = commandForm("get_diagnostics", "The charger uploads its log to your server.", URL_FIELD);
const changeValue = commandForm("set_configuration", "Keys for its connection and its load management are protected.", [
  { name: "key", label: "Key", required: true },
  { name: "value", label: "Value", required: true },
]);

/** Asks which driver the session is billed to, and starts it. */
async function start({ connector }) {
  const { drivers } = await get("drivers", { limit: MAX_DRIVERS });
  const allowed = drivers.filter(({ blocked, listed }) => !blocked && (listed || !settings.only_listed_drivers));
  const choices = allowed.map(({ driver_id, name }) => [driver_id, name ? `${name} (${driver_id})` : driver_id]);
  const options = { "": "Nobody", ...Object.fromEntries(choices.sort(([, a], [, b]) => byName(a, b))) };
  ask({
    title: `Start charging on ${nameOf(`${station.id}/${connector}`)}`,
    fields: [
      {
        name: "driver_id",
        label: "Driver",
        type: "select",
        options,
        hint: "The session is billed to this driver, as if they had shown their RFID card.",
      },
    ],
    verb: "Start",
    run: ({ driver_id }) => runCommand("start", { connector, driver_id }),
  });
}

function rename() {
  ask({
    title: `The label of ${station.id}`,
    fields: [{ name: "label", label: "Label", hint: "What people call it, such as Bay 7." }],
    values: station,
    run: (body) => call("PATCH", pathOf(station.id), { body }).then(() => "The label is saved."),
  });
}

function editQuirks() {
  const parsed = ([name, value]) => [name, { true: true, false: false }[value] ?? value];
  ask({
    title: `The quirks of ${nameOf(station.id)}`,
    text: "Most chargers need none. It reconnects when you save.",
    fields: QUIRKS.map((field) => ({ ...field, type: "select", half: true })),
    values: station.settings,
    async run(values) {
      const body = Object.fromEntries(Object.entries(values).map(parsed));
      if (station.settings.needs_password && !body.needs_password) {
        await confirm(
          "Allow it to connect with no password?",
          "Anyone who can reach the service can then pose as this charger.",
          "Allow it",
        );
      }
      await call("PATCH", pathOf(station.id), { body });
      return "The quirks are saved.";
    },
  });
}

async function readConfiguration() {
  const { status, values } = await send(station.id, { command: "get_configuration" });
  configuration.show(Object.entries(values).map(([key, value]) => ({ key, value })));
  return Object.keys(values).length ? "" : `It gave no values: ${status}.`;
}

/** @returns {[string, Action]} */
const connectorAction = (name) => [COMMANDS[name], ({ connector }) => runCommand(name, { connector })];

const [state, quirks] = [facts(), facts()];
const connectors = table({
  key: (c) => c.connector,
  columns: {
    Connector: (c) => c.connector,
    Status: ({ status, error, vendor_error }) => {
      const text = [status ?? "Not reported", error, vendor_error].filter(Boolean).join(", ");
      return status === "Faulted" ? lit("bad", text) : text;
    },
    "Limit sent": (c) => kw(c.power_kw),
    "Limit reported": (c) => kw(c.in_force_kw),
    Fallback: (c) => kw(c.fallback_kw),
  },
  actions: [
    [COMMANDS.start, start],
    ...["stop", "unlock", "take_out_of_service", "put_in_service"].map(connectorAction),
  ],
  empty: "It has not connected yet.",
});
const faults = table({
  key: (a) => `${a.kind} ${a.subject} ${a.raised}`,
  columns: {
    Raised: (a) => at(a.raised),
    Alarm: (a) => a.text,
    Cleared: (a) => (a.cleared ? at(a.cleared) : lit("bad", "Still active")),
  },
  empty: "None is among the site's latest alarms.",
});
const configuration = table({
  key: ({ key }) => key,
  columns: { Key: ({ key }) => key, Value: ({ value }) => value },
  actions: [["Change", changeValue, "admin"]],
  empty: "It has not been read yet.",
});
const commands = table({
  key: (c) => c.number,
  columns: {
    Time: (c) => at(c.time),
    Command: (c) =>
      [COMMANDS[c.command], c.connector && `connector ${c.connector}`, c.key, c.value, c.url]
        .filter(Boolean)
        .join(", "),
    "Sent by": (c) => c.sender,
    Answer: (c) => c.status ?? "None",
  },
  empty: "None has been sent.",
});
const frames = table({
  key: (f) => f.place,
  columns: { Time: (f) => at(f.time), From: (f) => f.sender, Message: (f) => f.frame },
  empty: "None in the last day.",
});
const loadFrames = paged(
  frames,
  async (limit) => {
    const all = (await get(`${pathOf(station.id)}/frames`, { day: true })).frames.map((frame, place) => ({
      ...frame,
      place,
    }));
    return [all.reverse().slice(0, limit), all.length > limit];
  },
  10,
);

const back = make("a", "All chargers");
const head = card(
  "",
  "",
  [
    back,
    button("Label", rename),
    button("Restart", () => runCommand("restart")),
    button("Password", () => newPassword(station)),
  ],
  state,
  connectors,
);
const messages = card(
  "Messages",
  "The last day, the latest first. Of heartbeats and meter values only the latest are kept.",
  [],
  frames,
);
messages.dataset.operator = "";
messages.classList.add("messages");
const forAdmins = [
  button("Update firmware", updateFirmware, "admin"),
  button("Fetch diagnostics", fetchDiagnostics, "admin"),
];

export const parts = [
  head,
  card("Faults and alarms", "", [], faults),
  card(
    "Quirks",
    "Workarounds for chargers that differ from the OCPP standard.",
    [button("Change the quirks", editQuirks)],
    quirks,
  ),
  backEndCard,
  card("Configuration", "", [button("Read configuration", readConfiguration), ...forAdmins], configuration),
  card("Commands", "", [], commands),
  messages,
];

function showState() {
  write(head.querySelector("h2"), nameOf(station.id));
  back.href = address("", { page: "chargers" });
  state.show(
    given({
      State: lightOf(station),
      Identity: station.id,
      Model: [station.vendor, station.model].filter(Boolean).join(" ") || null,
      "Serial number": station.serial,
      Firmware: [station.firmware, station.firmware_status].filter(Boolean).join(", ") || null,
      Protocol: station.protocol,
      Limits: station.profile_trouble && lit("bad", `Not accepted: ${station.profile_trouble}`),
      Clock: station.clock_is_unset ? "Not set" : station.skew_s ? `${number(station.skew_s / 60)} min ahead` : null,
      "RFID card list": station.cards_trouble && lit("warn", `Not accepted: ${station.cards_trouble}`),
      "Does not report": station.refused_measurands,
      Diagnostics: station.diagnostics_status,
    }),
  );
  connectors.show(station.connectors);
  quirks.show(
    Object.fromEntries(QUIRKS.map(({ name, label, options }) => [label, options[station.settings[name] ?? ""]])),
  );
}

export async function refresh(shown, who) {
  if (shown.id !== station?.id) configuration.show([]);
  station = shown;
  const [sent, history] = await Promise.all([
    get(`${pathOf(station.id)}/commands`, { limit: 20 }),
    get("alarms/history", { limit: 500 }),
    who.role !== "viewer" && loadFrames(),
  ]);
  const own = [station.id, ...station.connectors.map((each) => each.charger_id)];
  showState();
  showBackEnd(station);
  faults.show(
    history.alarms.filter((alarm) => alarm.kind.startsWith("charger_") && own.includes(alarm.subject)).slice(0, 20),
  );
  commands.show(sent.commands);
}
