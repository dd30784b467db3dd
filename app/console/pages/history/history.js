// The page of past energy and cost, past sessions, and what a file of older ones would have saved.

import { address, get } from "../../common/api.js";
import { make, number } from "../../common/dom.js";
import { card, lit, paged, table } from "../../common/parts.js";
import { cost, nameOf } from "../../common/site.js";
import { SHORT_TOLERANCE_KWH } from "../../common/thresholds.js";
import * as time from "../../common/time.js";
import { flaggedCard, showFlagged } from "../ocpp/transactions.js";
import { backtestCard } from "./backtest.js";
import { sizingCard } from "./sizing.js";
import { showTrends, trendsCard } from "./trends.js";

const everySession = make("a", "All as CSV");
const kwh = (energy) => `${number(energy)} kWh`;

const sessions = table({
  key: (car) => car.session_id,
  columns: {
    Charger: (car) => nameOf(car.charger_id),
    Driver: (car) => car.driver_id,
    Arrived: (car) => time.when(Date.parse(car.arrival)),
    Ended: (car) => time.when(Date.parse(car.closed_at)),
    Energy: (car) => `${kwh(car.delivered_kwh)}, ${car.metered ? "measured" : "assumed"}`,
    Short: (car) => (car.short_kwh > SHORT_TOLERANCE_KWH ? lit("warn", kwh(car.short_kwh)) : null),
    Cost: (car) => cost(car.cost),
    Saving: (car) => cost(car.saving),
  },
  empty: "No session has ended yet.",
});
const loadSessions = paged(
  sessions,
  (limit) => get("sessions", { state: "closed", first: "newest", limit }).then((page) => [page.sessions, page.next]),
  10,
);

export const parts = [
  flaggedCard,
  trendsCard,
  card("Past sessions", "", [everySession], sessions),
  backtestCard,
  sizingCard,
];

export async function refresh() {
  everySession.href = address("sessions", { format: "csv" });
  await Promise.all([showTrends(), loadSessions(), showFlagged()]);
}
