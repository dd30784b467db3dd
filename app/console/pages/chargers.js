// The page of chargers, circuits and meters.

import { get } from "../common/api.js";
import { settings } from "../common/site.js";
import { circuits, circuitsCard } from "./circuits.js";
import { connectorsCard, showConnectors } from "./connectors.js";
import { meters, metersCard } from "./meters.js";
import { showStations, stationsCard } from "./stations.js";

export const parts = [stationsCard, circuitsCard, connectorsCard, metersCard];

export async function refresh(status) {
  const [stations, read] = await Promise.all([get("stations"), get("meters")]);
  showStations(stations);
  circuits.show(settings.circuits);
  const sockets = stations.stations.flatMap((station) => station.connectors.map((each) => each.charger_id));
  showConnectors([...status.undeclared_chargers, ...sockets]);
  meters.show(read.meters);
}
