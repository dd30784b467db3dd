// The switch for outside connections, which is shown while a restore has left them off.

import { call } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { button, card } from "../../common/parts.js";

async function switchOn() {
  await confirm(
    "Switch outside connections on?",
    "Every site then calls its real meters, batteries, feeds and back ends, and sends alarms and e-mail. If this is a copy, stop the original first.",
    "Switch on",
  );
  await call("POST", "outside-connections");
  return "Outside connections are on.";
}

export const outsideCard = card(
  "Outside connections",
  "They are off, since this service was restored from a backup. A global admin can switch them on.",
  [button("Switch them on", switchOn, "globalAdmin")],
);
outsideCard.hidden = true;

export function showOutside(alarms) {
  outsideCard.hidden = !alarms.some((alarm) => alarm.kind === "connections_off");
}
