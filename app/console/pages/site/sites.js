// The page of all sites at a glance.

import { call, openSite, segment, site } from "../../common/api.js";
import { refuse } from "../../common/dialogs.js";
import { count, number } from "../../common/dom.js";
import { ask } from "../../common/forms.js";
import { button, card, lit, table } from "../../common/parts.js";
import { isOver, nameOf, usage } from "../../overview/glance.js";

function add() {
  ask({
    title: "Add a site",
    fields: [
      {
        name: "id",
        label: "Name",
        required: true,
        hint: "It is part of the address that its chargers call, so keep it short, such as depot.",
      },
    ],
    verb: "Add",
    async run(body) {
      await call("POST", "sites", { body });
      openSite(body.id);
    },
  });
}

function remove({ id, cars }) {
  const now = cars ? `${count(cars, "session")} will end. ` : "";
  const after = id === "default" ? " This site then starts again, empty." : "";
  ask({
    title: `Delete the site ${id}?`,
    text: `${now}Its chargers are disconnected, and its settings, history and own keys are deleted for good.${after}`,
    fields: [{ name: "name", label: "The site's name, to confirm", required: true }],
    verb: "Delete the site",
    async run({ name }) {
      if (name !== id.trim()) throw refuse("name", "that is not this site's name");
      await call("DELETE", `sites/${segment(id)}`);
      if (id === site) location.assign("?page=sites");
      return `The site ${id} is deleted.`;
    },
  });
}

function stateOf({ fullest, cars_at_risk, degraded, alarms }) {
  const troubles = [...new Set([...Object.keys(alarms), ...degraded])];
  if (alarms.overload || (fullest && isOver(fullest))) return lit("bad", "Over a limit");
  if (cars_at_risk) return lit("bad", `${count(cars_at_risk, "car")} at risk`);
  if (troubles.length)
    return lit(
      "warn",
      troubles
        .join(", ")
        .replaceAll("_", " ")
        .replace(/^./, (first) => first.toUpperCase()),
    );
  return fullest ? lit("good", "OK") : lit("warn", "No limit is set");
}

const sites = table({
  key: (each) => each.id,
  sorted: true,
  columns: {
    Site: (each) => each.id,
    State: stateOf,
    Cars: (each) => number(each.cars),
    "Offered to cars": (each) => `${number(each.power_kw)} kW`,
    "Most loaded limit": ({ fullest }) => fullest && `${nameOf(fullest)}: ${usage(fullest)}`,
  },
  actions: [
    ["Open", ({ id }) => openSite(id), "viewer"],
    ["Delete", remove, "admin"],
  ],
  empty: "This key has no site.",
});

export const parts = [card("All sites", "", [button("Add a site", add, "globalAdmin")], sites)];
export const refresh = async (_status, { sites: all }) => sites.show(all);
