// The page of keys.

import { call, get, site } from "../common/api.js";
import { closer, confirm, footer, popUp } from "../common/dialogs.js";
import { make } from "../common/dom.js";
import { ask, given } from "../common/forms.js";
import { button, card, copyable, table } from "../common/parts.js";
import { date } from "../common/time.js";

const ROLES = {
  viewer: "Viewer: sees and downloads",
  operator: "Operator: also changes cars and settings",
  admin: "Admin: also makes keys and deletes sites",
  charger: "Charger: controls one charger over HTTP",
  metrics: "Metrics: for Prometheus",
};

function add() {
  const form = ask({
    title: "Make a key",
    fields: [
      { name: "name", label: "For whom or what", required: true },
      { name: "role", label: "Role", type: "select", options: ROLES },
      { name: "charger_id", label: "Charger id", required: true, when: ({ role }) => role === "charger" },
      {
        name: "sites",
        label: "Sites",
        type: "select",
        options: { own: `Only ${site}`, every: "Every site" },
        when: ({ role }) => role !== "charger",
      },
    ],
    verb: "Make",
    async run({ sites, ...values }) {
      // With no site in the query, since the body says which it is for.
      const made = await call("POST", "keys", {
        query: { site: null },
        body: given({ ...values, sites: sites === "every" ? null : [site] }),
      });
      const note = make("p", "Copy it now. It is not shown again.", { className: "quiet" });
      form
        .closest("dialog")
        .addEventListener("close", () =>
          popUp(`The key for ${made.name}`, note, copyable("Key", made.key), footer(closer("Done"))),
        );
    },
  });
}

async function revoke({ id, name, role }) {
  const consequence =
    role === "charger"
      ? "The charger gets no more setpoints, and goes to its fallback power."
      : "Whoever uses it is signed out immediately; so are you, if it is yours.";
  await confirm(`Revoke the key ${name}?`, consequence, "Revoke");
  await call("DELETE", `keys/${encodeURIComponent(id)}`);
}

const keys = table({
  key: (key) => key.id,
  columns: {
    Key: (key) => key.name,
    Role: (key) => key.role + (key.charger_id ? ` (${key.charger_id})` : ""),
    Sites: (key) => key.sites?.join(", ") ?? "Every site",
    Made: (key) => date(Date.parse(key.created_at), true),
  },
  actions: [["Revoke", revoke, "admin"]],
  empty: "Only an admin sees the keys.",
});

export const parts = [
  card(
    "Keys",
    "Give each person and program a key of their own, so that one can be revoked alone.",
    [button("Make a key", add, "admin")],
    keys,
  ),
];

export async function refresh(_status, { who }) {
  keys.show(who.role === "admin" ? (await get("keys")).keys.filter((key) => !key.revoked_at) : []);
}
