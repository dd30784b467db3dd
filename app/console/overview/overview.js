// The first page: is the site safe, will every car make it, and what are we saving.

import "../pages/charging/car_forms.js";
import { comparison, get, openSessions } from "../common/api.js";
import { act } from "../common/dialogs.js";
import { $ } from "../common/dom.js";
import { showCars } from "../pages/charging/cars.js";
import { addCurtailment, curtailmentsCard, showCurtailments } from "../pages/grid/curtailments.js";
import { showCharts } from "./charts.js";
import { showFlows } from "./flows.js";
import { showCircuits, showReadiness, showSafety, showSaving } from "./glance.js";

export const parts = [$("#overview")];
let isComparing, isMetered;

/** Loads and shows the saving. It is not awaited, since the simulated policies may be slow and safety must show first. */
async function compare() {
  if (isComparing) return;
  isComparing = true;
  const policies = await comparison();
  isComparing = false;
  showSaving(policies, isMetered);
}

export async function refresh(status, { alarms }) {
  const latest = { state: "closed", first: "newest", limit: 20 };
  const [timeline, cars, past] = await Promise.all([get("console/timeline"), openSessions(), get("sessions", latest)]);
  isMetered = [...cars, ...past.sessions].every((car) => car.metered || !car.delivered_kwh);
  $("#unfinished").hidden = status.loads.length > 0 && status.price_per_mwh !== null;
  showSafety(status, cars, alarms);
  showReadiness(cars);
  showFlows(status);
  showCircuits(status);
  showCurtailments();
  showCars(cars);
  // Once the page is on show, so that the charts know their width.
  setTimeout(showCharts, 0, timeline);
  compare();
}

$("#circuits").after(curtailmentsCard);
$("#curtail").addEventListener("click", () => act(addCurtailment));
