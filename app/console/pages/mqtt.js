// The site's MQTT broker, through which it appears in Home Assistant.

import { call, get } from "../common/api.js";
import { confirm } from "../common/dialogs.js";
import { ask, given } from "../common/forms.js";
import { button, card, facts, lit } from "../common/parts.js";
import { when } from "../common/time.js";

const DEFAULTS = { publishes: true, prefix: "driftcharge", discovery_prefix: "homeassistant" };
const isPublishing = ({ publishes }) => publishes;
let shown;

function edit() {
  const { broker, has_password } = shown;
  ask({
    title: "The MQTT broker",
    text: "Give the broker that Home Assistant uses. The service must be able to reach it over the network.",
    fields: [
      { name: "host", label: "Network address", required: true, half: true },
      { name: "port", label: "Port (optional)", type: "number", step: 1, half: true },
      { name: "username", label: "User (optional)", half: true },
      {
        name: "password",
        label: has_password ? "Password (empty keeps it)" : "Password",
        type: "password",
        half: true,
      },
      { name: "tls", label: "Use TLS", type: "checkbox" },
      {
        name: "ca_certificate",
        label: "CA certificate, as PEM (optional)",
        type: "textarea",
        when: ({ tls }) => tls,
        hint: "For a broker whose certificate no public authority has signed.",
      },
      { name: "publishes", label: "Publish the site, its connectors, batteries and alarms", type: "checkbox" },
      {
        name: "prefix",
        label: "Topic prefix",
        required: true,
        half: true,
        when: isPublishing,
        hint: "Each installation needs its own.",
      },
      {
        name: "discovery_prefix",
        label: "Discovery prefix",
        half: true,
        when: isPublishing,
        hint: "Empty turns discovery off.",
      },
      {
        name: "commands",
        label: "Accept commands: charge now and ready by",
        type: "checkbox",
        when: isPublishing,
        hint: "Anyone who may publish on the broker can then give them.",
      },
    ],
    values: broker ?? DEFAULTS,
    async run({ password, ...values }) {
      await call("PUT", "mqtt", {
        body: { ...broker, ca_certificate: null, commands: false, ...values, ...given({ password }) },
      });
      return "The broker is saved.";
    },
  });
}

async function remove() {
  await confirm("Remove the MQTT broker?", "The site's devices will disappear from Home Assistant.", "Remove");
  await call("DELETE", "mqtt");
}

function lightOfBroker({ broker, last_error, last_contact }) {
  if (last_error) return lit("bad", `${broker.host}: ${last_error}`);
  return last_contact
    ? lit("good", `Connected to ${broker.host} at ${when(Date.parse(last_contact))}`)
    : lit("", `Connecting to ${broker.host}`);
}

const factsOf = ({ broker, topic, last_command }) => ({
  Broker: lightOfBroker(shown),
  Publishes: broker.publishes ? `Under ${topic}/` : "Nothing",
  Commands: broker.commands ? (last_command ?? "On; none has come yet") : "Off",
});

const state = facts();
const removal = button("Remove the broker", remove, "globalAdmin");
const INTRO =
  "The site appears in Home Assistant by itself, and meters and batteries can be read from the broker's topics.";
export const mqttCard = card(
  "Home Assistant and MQTT",
  INTRO,
  [button("Set the broker", edit, "globalAdmin"), removal],
  state,
);

export async function showMqtt() {
  shown = await get("mqtt");
  state.show(shown.broker ? factsOf(shown) : { Broker: "None" });
  removal.hidden = !shown.broker;
}
