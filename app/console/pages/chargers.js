// The page of chargers, circuits and meters.

import { get } from "../common/api.js";
import { make } from "../common/dom.js";
import { settings } from "../common/site.js";
import { batteriesCard, showBatteries } from "./batteries.js";
import { circuits, circuitsCard } from "./circuits.js";
import { connectorsCard, showConnectors } from "./connectors.js";
import { meters, metersCard } from "./meters.js";
import { showSolar, solarCard } from "./solar.js";
import * as stationPage from "./station.js";
import { showStations, stationsCard } from "./stations.js";

const [all, one] = [make("div", "", { className: "cards" }), make("div", "", { className: "cards", hidden: true })];
all.append(stationsCard, circuitsCard, connectorsCard, metersCard, solarCard, batteriesCard);
one.append(...stationPage.parts);
export const parts = [all, one];

export async function refresh(status, { who }) {
  const [stations, read] = await Promise.all([get("stations"), get("meters"), showSolar(status), showBatteries(status)]);
  const shown = stations.stations.find(({ id }) => id === new URLSearchParams(location.search).get("station"));
  if (shown) await stationPage.refresh(shown, who);
  [all.hidden, one.hidden] = [Boolean(shown), !shown];
  showStations(stations);
  circuits.show(settings.circuits);
  const sockets = stations.stations.flatMap((station) => station.connectors.map((each) => each.charger_id));
  showConnectors([...status.undeclared_chargers, ...sockets]);
  meters.show(read.meters);
}
