// The page of meters, solar and batteries.

import { get } from "../../common/api.js";
import { batteriesCard, showBatteries } from "./batteries.js";
import { meters, metersCard } from "./meters.js";
import { showSolar, solarCard } from "./solar.js";

export const parts = [metersCard, solarCard, batteriesCard];

export async function refresh(status) {
  const [read] = await Promise.all([get("meters"), showSolar(status), showBatteries(status)]);
  meters.show(read.meters);
}
