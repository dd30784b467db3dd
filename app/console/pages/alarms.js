// The page of alarms: active ones, their history, and notifications.

import { call, get } from "../common/api.js";
import { confirm } from "../common/dialogs.js";
import { ask, given } from "../common/forms.js";
import { button, card, lit, paged, table } from "../common/parts.js";
import { when } from "../common/time.js";

const CHANNELS = { webhook: "Webhook", email: "E-mail", heartbeat: "Heartbeat" };
const FORMATS = {
  "": "Detect from the address",
  discord: "Discord",
  "google-chat": "Google Chat",
  slack: "Slack",
  teams: "Microsoft Teams",
  ntfy: "ntfy",
  driftcharge: "Driftcharge's own JSON",
};
const SECRET = "It may hold a secret, so only its host is shown again.";
const at = (time) => time && when(Date.parse(time));

function setter(title, path, fields, bodyOf = given) {
  const run = async (values) => {
    await call("PUT", path, { body: bodyOf(values) });
    return "It is set. Send a test to see that it arrives.";
  };
  return button(title, () => ask({ title, fields, run }), "globalAdmin");
}

const setters = [
  setter("Set the webhook", "webhook", [
    { name: "url", label: "Web address", required: true, hint: `Such as an incoming webhook of your chat. ${SECRET}` },
    { name: "format", label: "Message format", type: "select", options: FORMATS },
  ]),
  setter(
    "Set e-mail",
    "alarm-email",
    [{ name: "to", label: "Addresses", required: true, hint: "With commas between them." }],
    ({ to }) => ({
      to: to.split(/[\s,;]+/).filter(Boolean),
    }),
  ),
  setter("Set a heartbeat", "heartbeat", [
    {
      name: "url",
      label: "Web address",
      required: true,
      hint: `It is fetched each minute, so that a monitor notices when this service is down. ${SECRET}`,
    },
  ]),
];

async function sendTest({ channel }) {
  const { arrived, answer } = await call("POST", `alarm-channels/${channel}/test`);
  return arrived ? `The test arrived. The answer: ${answer}` : `It did not arrive: ${answer}`;
}

async function remove({ channel }) {
  await confirm(`Remove the ${CHANNELS[channel].toLowerCase()}?`, "Nothing more will be sent there.", "Remove");
  await call("DELETE", `alarm-channels/${channel}`);
}

const active = table({
  key: ({ kind, subject }) => `${kind} ${subject}`,
  columns: { Alarm: ({ text }) => lit("bad", text) },
  empty: "No alarm is active.",
});

const channels = table({
  key: ({ channel }) => channel,
  columns: {
    Channel: ({ channel }) => CHANNELS[channel],
    To: ({ to, format }) => (format ? `${to} (${FORMATS[format]})` : to),
    "Last sent": ({ last_sent, last_error }) =>
      last_error ? lit("bad", `Failed: ${last_error}`) : (at(last_sent) ?? "Nothing yet"),
  },
  actions: [
    ["Send a test", sendTest, "globalAdmin"],
    ["Remove", remove, "globalAdmin"],
  ],
  empty: "No notifications are set up.",
});

const history = table({
  key: ({ kind, subject, raised }) => `${kind} ${subject} ${raised}`,
  columns: {
    Alarm: ({ text, times }) => (times > 1 ? `${text} (${times} times)` : text),
    Raised: ({ raised }) => at(raised),
    Cleared: ({ cleared }) => at(cleared) ?? "Not yet",
  },
  empty: "There has been no alarm.",
});

const showHistory = paged(history, async (limit) => {
  const page = await get("alarms/history", { limit });
  return [page.alarms, Boolean(page.next)];
});

export const parts = [
  card("Active alarms", "", [], active),
  card(
    "Notifications",
    "A message is sent when an alarm is raised, and when it clears. Only a global admin may change this.",
    setters,
    channels,
  ),
  card("History", "", [], history),
];

export async function refresh(_status, { alarms }) {
  const [found] = await Promise.all([get("alarm-channels"), showHistory()]);
  active.show(alarms);
  channels.show(found.channels);
}
