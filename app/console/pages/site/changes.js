// The page of who changed which setting.

import { get } from "../../common/api.js";
import { card, paged, table } from "../../common/parts.js";
import { clock, date } from "../../common/time.js";

const MAX_CHARACTERS = 300;

function describe(value) {
  if (Array.isArray(value)) return `[${value.map(describe).join("; ")}]`;
  if (value === null || typeof value !== "object") return String(value ?? "–");
  return Object.entries(value)
    .map(([name, own]) => `${name}: ${describe(own)}`)
    .join(", ");
}

function shown(value) {
  const text = describe(value);
  return text.length > MAX_CHARACTERS ? `${text.slice(0, MAX_CHARACTERS)}…` : text;
}

const changes = table({
  key: (change) => change.number,
  columns: {
    When: ({ time }) => `${date(Date.parse(time), true)}, ${clock(Date.parse(time))}`,
    Who: (change) => change.author ?? "The service",
    What: (change) => change.subject,
    Setting: (change) => change.setting ?? (change.old === null ? "Added" : "Removed"),
    Before: (change) => shown(change.old),
    After: (change) => shown(change.new),
  },
  empty: "No setting has been changed.",
});
const load = paged(changes, async (limit) => {
  const page = await get("changes", { limit });
  return [page.changes, page.next !== null];
});

export const parts = [
  card(
    "Changes",
    "Who changed which setting in the last two years. Passwords and tokens are never logged.",
    [],
    changes,
  ),
];

export async function refresh(_status, { who }) {
  if (who.role !== "viewer") await load();
}
