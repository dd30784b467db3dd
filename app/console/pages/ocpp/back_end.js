// A station's billing back end, to which the service relays its OCPP messages.

import { call } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { ask, given } from "../../common/forms.js";
import { button, card, facts } from "../../common/parts.js";
import { nameOf } from "../../common/site.js";
import { pathOf } from "./stations.js";

const WHEN_DOWN = { stay: "Keep the charger connected", close: "Disconnect the charger, so that it works offline" };
let station;

function edit() {
  const { id, settings } = station;
  ask({
    title: `The billing back end of ${nameOf(id)}`,
    text: "The back end then authorises cards and gets every transaction. The charger reconnects when you save.",
    fields: [
      {
        name: "upstream_url",
        label: "OCPP address",
        required: true,
        placeholder: "wss://billing.example.com/ocpp/CP0042",
        hint: "As the back end gives it for this charger, with its identity at the end.",
      },
      {
        name: "upstream_password",
        label: "Password (optional)",
        type: "password",
        hint: settings.upstream_url && "Left empty, it stays, unless the address changes.",
      },
      { name: "when_upstream_is_down", label: "While the back end is down", type: "select", options: WHEN_DOWN },
    ],
    values: settings,
    async run({ upstream_url, ...values }) {
      // Sending the address clears the stored password.
      const address = upstream_url === settings.upstream_url ? {} : { upstream_url };
      await call("PATCH", pathOf(id), { body: { ...given(values), ...address } });
      return "The back end is saved.";
    },
  });
}

async function remove() {
  const { id } = station;
  await confirm(
    `Remove the back end of ${nameOf(id)}?`,
    "It gets no more transactions, and this site's own RFID cards apply.",
    "Remove",
  );
  await call("PATCH", pathOf(id), { body: { upstream_url: null } });
}

const state = facts();
const removal = button("Remove the back end", remove, "globalAdmin");
export const backEndCard = card(
  "Billing back end",
  "If another system bills for this charger, Driftcharge passes its messages on and adds load balancing.",
  [button("Set the back end", edit, "globalAdmin"), removal],
  state,
);

export function showBackEnd(latest) {
  station = latest;
  const { upstream_url, when_upstream_is_down } = station.settings;
  removal.hidden = !upstream_url;
  // The path or the query may hold a secret.
  state.show(
    upstream_url
      ? { Host: new URL(upstream_url).host, "While it is down": WHEN_DOWN[when_upstream_is_down] }
      : { Host: "None" },
  );
}
