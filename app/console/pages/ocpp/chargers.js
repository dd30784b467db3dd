// The page of chargers and circuits.

import { get } from "../../common/api.js";
import { make } from "../../common/dom.js";
import { settings } from "../../common/site.js";
import { circuits, circuitsCard } from "../site/circuits.js";
import { connectorsCard, showConnectors } from "../site/connectors.js";
import * as stationPage from "./station.js";
import { showStations, stationsCard } from "./stations.js";

const [all, one] = [make("div", "", { className: "cards" }), make("div", "", { className: "cards", hidden: true })];
all.append(stationsCard, circuitsCard, connectorsCard);
one.append(...stationPage.parts);
export const parts = [all, one];

export async function refresh(status, { who }) {
  const stations = await get("stations");
  const shown = stations.stations.find(({ id }) => id === new URLSearchParams(location.search).get("station"));
  if (shown) await stationPage.refresh(shown, who);
  [all.hidden, one.hidden] = [Boolean(shown), !shown];
  showStations(stations);
  circuits.show(settings.circuits);
  const connectors = stations.stations.flatMap((station) => station.connectors.map((each) => each.charger_id));
  showConnectors([...status.undeclared_chargers, ...connectors]);
}
