// The page of a depot: which vehicles will be ready, which will not, and which are missing.

import { call, get, segment } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { number } from "../../common/dom.js";
import { askForFile } from "../../common/forms.js";
import { byName } from "../../common/names.js";
import { button, card, facts, lit, table } from "../../common/parts.js";
import { nameOf } from "../../common/site.js";
import { when } from "../../common/time.js";

const READINESS = {
  missing: ["bad", "Missing"],
  not_ready: ["bad", "Will not be ready"],
  not_known: ["warn", "Not known"],
  will_be_ready: ["good", "Will be ready"],
  ready: ["good", "Ready"],
  expected: ["", "Expected"],
};
const rank = ({ readiness }) => Object.keys(READINESS).indexOf(readiness);
const vehicleName = (v) => v.booking_id ?? v.driver_id ?? nameOf(v.charger_id);

function upload() {
  askForFile({
    title: "Upload a timetable",
    text: "A CSV or .xlsx file with the columns booking_id, charger_id or driver_id, arrival, departure, weekdays and energy_kwh. For example: van-3, bay-3, 18:00, 06:00, mon-fri, 40. Give a charger by its name, not its label; bay-3/2 is its second connector.",
    run: async (body) => `${(await call("POST", "timetable", { body })).expected} bookings are in force.`,
  });
}

async function cancel({ booking_id }) {
  await confirm(
    `Cancel ${booking_id}?`,
    "Its repeats go too. A vehicle that is here keeps its promise.",
    "Cancel the booking",
  );
  await call("DELETE", `bookings/${segment(booking_id)}`);
}

function energy({ delivered_kwh, energy_kwh, soc_percent }) {
  if (delivered_kwh === null) return `${number(energy_kwh)} kWh`;
  return `${number(delivered_kwh)} of ${number(energy_kwh)} kWh${soc_percent === null ? "" : `, ${number(soc_percent, 0)}%`}`;
}

const counts = facts();
const vehicles = table({
  key: (v) => `${v.booking_id} ${v.session_id}`,
  columns: {
    Vehicle: vehicleName,
    State: (v) => lit(READINESS[v.readiness][0], READINESS[v.readiness][1]),
    Charger: (v) => v.charger_id && nameOf(v.charger_id),
    Arrival: (v) => when(Date.parse(v.arrival)),
    Departure: (v) => when(Date.parse(v.departure)),
    Energy: energy,
    Promised: (v) => (v.promised_kwh === null ? null : `${number(v.promised_kwh)} kWh`),
  },
  actions: [["Cancel booking", cancel, "operator", (v) => Boolean(v.booking_id)]],
  empty: "No vehicle is booked, and none that is here has a departure.",
});

export const parts = [card("Vehicles", "", [button("Upload a timetable", upload)], counts, vehicles)];

export async function refresh() {
  const all = (await get("depot")).vehicles;
  const tally = Object.entries(READINESS).flatMap(([name, [tone, text]]) => {
    const found = all.filter((v) => v.readiness === name).length;
    return found ? [[text, lit(tone, found)]] : [];
  });
  counts.show(Object.fromEntries(tally));
  const leaves = (v) => Date.parse(v.departure);
  vehicles.show(
    all.sort((a, b) => rank(a) - rank(b) || leaves(a) - leaves(b) || byName(vehicleName(a), vehicleName(b))),
  );
}
