// Chargers that connect over OCPP: adding one, and what to type into it.

import { address, call, get } from "../../common/api.js";
import { closer, confirm, footer, popUp } from "../../common/dialogs.js";
import { make } from "../../common/dom.js";
import { ask, given } from "../../common/forms.js";
import { button, card, copyable, lit, show, table } from "../../common/parts.js";
import { changeSite, nameOf } from "../../common/site.js";
import { when } from "../../common/time.js";
import { mainCircuit } from "../site/circuits.js";
import { chargerFrom, printCodes, wiringFields } from "../site/connectors.js";

const WATCH_MS = 1500;
const REFUSALS = {
  unknown_identity: "no charger has this name",
  no_password: "it sent no password",
  wrong_user: "its user name must be the same as its name",
  wrong_password: "the password is wrong",
};
export const pathOf = (id) => `stations/${encodeURIComponent(id)}`;

export function lightOf(station, refused = []) {
  if (station.online) return station.faulted ? lit("bad", "Connected, and reports a fault") : lit("good", "Connected");
  const refusal = refused.find((each) => each.identity === station.id);
  if (refusal) return lit("bad", `Connection refused: ${REFUSALS[refusal.cause]}`);
  return station.since
    ? lit("bad", `Offline since ${when(Date.parse(station.since))}`)
    : lit("", "Waiting for it to connect");
}

function showCredentials({ id, url, password }) {
  const light = make("p", "", { role: "status" });
  const notes = [
    "If the charger adds its name to the address itself, leave the last part out. The password is shown only now.",
  ];
  if (/^wss?:\/\/(localhost|127\.|\[::1\])/.test(url)) {
    notes.push(
      "This address works only on this computer. For a real charger, start the service with --host 0.0.0.0, and open the console by the computer's network address.",
    );
  }
  const form = popUp(
    `Type this into ${id}`,
    make("p", "In the charger's own settings, under OCPP, choose version 1.6J, 2.0.1 or 2.1.", { className: "quiet" }),
    copyable("Address", url),
    copyable("Name and user name", id),
    copyable("Password", password),
    ...notes.map((text) => make("p", text, { className: "quiet small" })),
    light,
    footer(closer("Done")),
  );
  async function watch() {
    const found = await get("stations").catch(() => null);
    const station = found?.stations.find((each) => each.id === id);
    show(light, station ? lightOf(station, found.refused) : lit("warn", "The service does not answer"));
    if (form.isConnected) setTimeout(watch, WATCH_MS);
  }
  watch();
}

/** Quotes a CSV cell so that a spreadsheet keeps it as text. */
const csvCell = (text) => `"${(/^[=+\-@]/.test(text) ? `'${text}` : text).replaceAll('"', '""')}"`;

function showMany(made) {
  const rows = [["id", "url", "password"], ...made.map(({ id, url, password }) => [id, url, password])];
  const file = new Blob([rows.map((row) => `${row.map(csvCell).join(",")}\r\n`).join("")], { type: "text/csv" });
  popUp(
    `Type these into the ${made.length} chargers`,
    make("p", "Each one's user name is its name. The passwords are shown only now.", { className: "quiet" }),
    make("a", "Download them as CSV", { href: URL.createObjectURL(file), download: "chargers.csv" }),
    ...made.flatMap(({ id, url, password }) => [
      copyable(`Address of ${id}`, url),
      copyable(`Password of ${id}`, password),
    ]),
    footer(closer("Done")),
  );
}

/** Opens a form that adds stations with the same wiring. `stationsOf` makes them from the values of `fields`. */
function askToAdd(title, fields, stationsOf) {
  const form = ask({
    title,
    fields: [
      ...fields,
      { name: "connectors", label: "Connectors", type: "number", min: 1, max: 64, step: 1, required: true, half: true },
      ...wiringFields(),
    ],
    values: {
      connectors: 1,
      circuit: mainCircuit()?.id,
      max_current_a: 16,
      lines: (mainCircuit()?.phases ?? ["L1", "L2", "L3"]).join(" "),
    },
    verb: "Add",
    async run({ connectors, max_current_a, circuit, lines, ...values }) {
      const [charger, stations] = [chargerFrom({ max_current_a, circuit, lines }), stationsOf(values)];
      const fresh = stations.flatMap(({ id }) =>
        Array.from({ length: connectors }, (_, i) => ({ id: `${id}/${i + 1}`, ...charger })),
      );
      const { stations: made } = await call("POST", "station-batches", { body: { stations } });
      try {
        await changeSite((site) => ({
          chargers: [...site.chargers.filter((old) => !fresh.some((each) => each.id === old.id)), ...fresh],
        }));
      } catch (error) {
        for (const { id } of made) await call("DELETE", pathOf(id));
        throw error;
      }
      form
        .closest("dialog")
        .addEventListener("close", () => (made.length > 1 ? showMany(made) : showCredentials(made[0])));
    },
  });
}

export function addStation() {
  const hint = "Chargers call this their identity or charge point id, such as garage-1.";
  askToAdd("Add a charger", [{ name: "id", label: "Name", required: true, hint }], (values) => [values]);
}

function addMany() {
  const field = {
    name: "stations",
    label: "Names",
    type: "textarea",
    rows: 6,
    required: true,
    hint: "One on each line, with a label after a comma if you like: garage-7, Bay 7",
  };
  const station = (line) => {
    const [id, ...label] = line.split(",");
    return given({ id: id.trim(), label: label.join(",").trim() || null });
  };
  askToAdd("Add many chargers", [field], ({ stations }) =>
    stations
      .split("\n")
      .filter((line) => line.trim())
      .map(station),
  );
}

export function newPassword({ id }) {
  const form = ask({
    title: `Give ${nameOf(id)} a new password?`,
    text: "It is disconnected until you have typed the new one in. Its cars get only their fallback power meanwhile.",
    fields: [
      { name: "password", label: "Password (empty to generate one)", hint: "8 to 40 characters, with no spaces." },
    ],
    verb: "Replace the password",
    async run(body) {
      const made = await call("POST", `${pathOf(id)}/password`, { body });
      form.closest("dialog").addEventListener("close", () => showCredentials(made));
    },
  });
}

const openPage = ({ id }) => history.pushState(null, "", address("", { page: "chargers", station: id }));

async function remove({ id }) {
  await confirm(
    `Remove ${nameOf(id)}?`,
    "Its sessions end, and no capacity is reserved for it. Switch it off first: it may go on charging by itself.",
    "Remove",
  );
  await call("DELETE", pathOf(id));
  await changeSite((site) => ({ chargers: site.chargers.filter((charger) => !charger.id.startsWith(`${id}/`)) }));
  return `${id} is removed.`;
}

let refusals = [];
const stations = table({
  key: (station) => station.id,
  sorted: true,
  columns: {
    Charger: (station) => nameOf(station.id),
    State: (station) => lightOf(station, refusals),
    Model: (station) => [station.vendor, station.model].filter(Boolean).join(" ") || null,
    "Connector status": (station) =>
      station.connectors.map((each) => `${each.connector}: ${each.status ?? "not reported"}`).join(", ") || null,
    "Accepts limits": ({ profile_trouble, online, connectors }) =>
      profile_trouble
        ? lit("bad", `No: ${profile_trouble}`)
        : online && connectors.length
          ? connectors.every((each) => each.in_step)
            ? "Yes"
            : "Not the latest yet"
          : null,
  },
  actions: [
    ["Open", openPage, "viewer"],
    ["New password", newPassword],
    ["Remove", remove],
  ],
  empty: "No charger has been added.",
});
const unknownStations = make("ul", "", { className: "warning small" });

export function showStations({ stations: all, refused }) {
  refusals = refused;
  stations.show(all);
  const unknown = refused.filter((each) => each.cause === "unknown_identity").slice(0, 5);
  unknownStations.replaceChildren(
    ...unknown.map((each) =>
      make("li", `“${each.identity}” tried to connect from ${each.address}, but ${REFUSALS[each.cause]}.`),
    ),
  );
}

export const stationsCard = card(
  "Chargers",
  "",
  [button("QR codes for drivers", printCodes), button("Add many", addMany), button("Add a charger", addStation)],
  stations,
  unknownStations,
);
