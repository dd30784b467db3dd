// Chargers that connect over OCPP: adding one, and what to type into it.

import { call, get } from "../common/api.js";
import { closer, confirm, footer, popUp } from "../common/dialogs.js";
import { make } from "../common/dom.js";
import { ask } from "../common/forms.js";
import { button, card, copyable, lit, show, table } from "../common/parts.js";
import { changeSite } from "../common/site.js";
import { when } from "../common/time.js";
import { chargerFrom, wiringFields } from "./connectors.js";
import { mainCircuit } from "./circuits.js";

const WATCH_MS = 1500;
const REFUSALS = {
  unknown_identity: "no charger has this name",
  no_password: "it sent no password",
  wrong_user: "its user name must be the same as its name",
  wrong_password: "the password is wrong",
};
const pathOf = (id) => `stations/${encodeURIComponent(id)}`;

export function lightOf(station, refused = []) {
  if (station.online) return station.faulted ? lit("bad", "Connected, and reports a fault") : lit("good", "Connected");
  const refusal = refused.find((each) => each.identity === station.id);
  if (refusal) return lit("bad", `Turned away: ${REFUSALS[refusal.cause]}`);
  return station.since ? lit("bad", `Offline since ${when(Date.parse(station.since))}`) : lit("", "Waiting for it to connect");
}

function showCredentials({ id, url, password }) {
  const light = make("p", "", { role: "status" });
  const notes = ["If the charger adds its name to the address itself, leave the last part out. The password is shown only now."];
  if (/^wss?:\/\/(localhost|127\.|\[::1\])/.test(url)) {
    notes.push("This address works only on this computer. For a real charger, start the service with --host 0.0.0.0, and open the console by the computer's network address.");
  }
  const form = popUp(
    `Type this into ${id}`,
    make("p", "In the charger's own settings, under OCPP, choose version 1.6J or 2.0.1.", { className: "quiet" }),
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

export function addStation() {
  const form = ask({
    title: "Add a charger",
    fields: [
      { name: "id", label: "Name", required: true, hint: "Chargers call this their identity or charge point id, such as garage-1." },
      { name: "sockets", label: "Sockets", type: "number", min: 1, max: 64, step: 1, required: true, half: true },
      ...wiringFields(),
    ],
    values: { sockets: 1, circuit: mainCircuit()?.id, max_current_a: 16, lines: (mainCircuit()?.phases ?? ["L1", "L2", "L3"]).join(" ") },
    verb: "Add",
    async run({ id, sockets, ...wiring }) {
      const charger = chargerFrom(wiring);
      const fresh = Array.from({ length: sockets }, (_, i) => ({ id: `${id}/${i + 1}`, ...charger }));
      const made = await call("POST", "stations", { body: { id } });
      try {
        await changeSite((site) => ({ chargers: [...site.chargers.filter((old) => !fresh.some((each) => each.id === old.id)), ...fresh] }));
      } catch (error) {
        await call("DELETE", pathOf(id));
        throw error;
      }
      form.closest("dialog").addEventListener("close", () => showCredentials(made));
    },
  });
}

async function newPassword({ id }) {
  await confirm(`Give ${id} a new password?`, "It is disconnected until you have typed the new one in. Its cars get only their fallback power meanwhile.", "Replace the password");
  showCredentials(await call("POST", `${pathOf(id)}/password`));
}

async function remove({ id }) {
  await confirm(`Remove ${id}?`, "Its sessions end, and no capacity is kept for it. Switch it off first: it may go on charging by itself.", "Remove");
  await call("DELETE", pathOf(id));
  await changeSite((site) => ({ chargers: site.chargers.filter((charger) => !charger.id.startsWith(`${id}/`)) }));
  return `${id} is removed.`;
}

let refusals = [];
const stations = table({
  key: (station) => station.id,
  columns: {
    Charger: (station) => station.id,
    State: (station) => lightOf(station, refusals),
    Model: (station) => [station.vendor, station.model].filter(Boolean).join(" ") || null,
    "Its sockets report": (station) => station.connectors.map((each) => `${each.connector}: ${each.status ?? "not reported"}`).join(", ") || null,
    "Takes our limits": ({ profile_trouble, online, connectors }) =>
      profile_trouble ? lit("bad", `No: ${profile_trouble}`) : online && connectors.length ? (connectors.every((each) => each.in_step) ? "Yes" : "Not the latest yet") : null,
  },
  actions: [["New password", newPassword], ["Remove", remove]],
  empty: "No charger has been added.",
});
const strangers = make("ul", "", { className: "warning small" });

export function showStations({ stations: all, refused }) {
  refusals = refused;
  stations.show(all);
  const unknown = refused.filter((each) => each.cause === "unknown_identity").slice(0, 5);
  strangers.replaceChildren(...unknown.map((each) => make("li", `“${each.identity}” tried to connect from ${each.address}, but ${REFUSALS[each.cause]}.`)));
}

export const stationsCard = card("Chargers", "", [button("Add a charger", addStation)], stations, strangers);
