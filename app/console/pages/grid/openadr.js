// The OpenADR server that sends the site limits and prices.

import { call, get } from "../../common/api.js";
import { confirm } from "../../common/dialogs.js";
import { count, make, number } from "../../common/dom.js";
import { ask, given } from "../../common/forms.js";
import { button, card, facts, lit, show } from "../../common/parts.js";
import { when } from "../../common/time.js";

const LEVELS = [1, 2, 3];
const hasClient = (values) => Boolean(values.client_id);
const at = (time) => (time ? when(Date.parse(time)) : "None");
let server;

function edit() {
  const levels = Object.fromEntries(LEVELS.map((level) => [`level_${level}`, server?.level_kw?.[level - 1]]));
  ask({
    title: "OpenADR",
    text: "Your grid operator or aggregator gives you these when you enrol.",
    fields: [
      { name: "url", label: "Server address (VTN)", required: true, placeholder: "https://vtn.example/openadr3/3.1.0" },
      { name: "version", label: "Version", type: "select", options: { 3.1: "3.1", "3.0": "3.0" }, half: true },
      { name: "program", label: "Programme, if there are several", half: true },
      { name: "client_id", label: "Client id", hint: "Leave it empty for a public price server." },
      {
        name: "client_secret",
        label: "Client secret",
        type: "password",
        when: hasClient,
        hint: server?.client_id && "Leave it empty to keep the stored secret.",
      },
      { name: "token_url", label: "Token address (optional)", when: hasClient, half: true },
      { name: "oauth_scope", label: "OAuth scope (optional)", when: hasClient, half: true },
      { name: "ven_name", label: "VEN name, for reports (optional)" },
      {
        name: "targets",
        label: "This site's targets (optional)",
        hint: "Such as its connection's EAN, with commas between several. With none, every event applies.",
      },
      {
        name: "target_type",
        label: "Type of those targets",
        required: true,
        placeholder: "POWER_SERVICE_LOCATION",
        when: (values) => values.version === "3.0" && Boolean(values.targets),
      },
      { name: "takes_prices", label: "Use its prices", type: "checkbox" },
      { name: "has_levels", label: "It sends simple levels, from 0 to 3", type: "checkbox" },
      ...LEVELS.map((level) => ({
        name: `level_${level}`,
        label: `Cars and batteries at level ${level}, kW`,
        type: "number",
        min: 0,
        required: true,
        when: (values) => values.has_levels,
      })),
    ],
    values: {
      takes_prices: true,
      ...server,
      ...levels,
      has_levels: server?.level_kw,
      targets: server?.targets.join(", "),
    },
    async run({ has_levels, level_1, level_2, level_3, targets, ...values }) {
      const named =
        targets
          ?.split(",")
          .map((each) => each.trim())
          .filter(Boolean) ?? null;
      await call("PUT", "openadr", {
        body: given({ ...values, targets: named, level_kw: has_levels ? [level_1, level_2, level_3] : null }),
      });
      return "The server is being asked for its events.";
    },
  });
}

async function remove() {
  await confirm(
    "Disconnect from this server?",
    "Its limits are lifted. The site keeps the prices that it has.",
    "Disconnect",
  );
  await call("DELETE", "openadr");
}

function light({ last_error, last_poll, refusals, events }) {
  if (last_error) return lit("bad", `The last poll failed, and no limit was lifted: ${last_error}`);
  if (!last_poll) return lit("", "Connecting");
  if (refusals.length) return lit("bad", `Connected, but not following ${refusals.join("; ")}`);
  return lit("good", `Connected, with ${count(events, "event")}`);
}

const [state, warnings, details] = [make("p"), make("p"), facts()];
const disconnect = button("Disconnect", remove, "globalAdmin");
export const openAdrCard = card(
  "OpenADR",
  "Follow a grid operator's or aggregator's limits and prices.",
  [disconnect, button("Set up OpenADR", edit, "globalAdmin")],
  state,
  warnings,
  details,
);

export async function showOpenAdr() {
  const shown = await get("openadr");
  ({ server } = shown);
  disconnect.hidden = !server;
  warnings.hidden = !shown.warnings.length;
  show(warnings, lit("warn", shown.warnings.join("; ")));
  show(state, server ? light(shown) : "No server is set up.");
  if (!server) return details.show({});
  details.show({
    Server: server.url,
    Programme: shown.program_name ?? server.program,
    "Last good poll": at(shown.last_poll),
    ...(server.level_kw && { "Levels 1, 2 and 3": `${server.level_kw.map((kw) => number(kw)).join(", ")} kW` }),
    ...(shown.prices_until && { "Its prices until": at(shown.prices_until) }),
    ...(shown.last_report && { "Last report": at(shown.last_report) }),
  });
}
