// Signing in, choosing a page, and keeping it up to date.

import * as api from "./common/api.js";
import { onSubmit } from "./common/dialogs.js";
import { $, $$, make, sync, toast, write } from "./common/dom.js";
import { focusInNavigation } from "./common/menus.js";
import { byName } from "./common/names.js";
import { remember, rememberLabels } from "./common/site.js";
import * as time from "./common/time.js";
import { showTroubles } from "./overview/glance.js";
import * as overview from "./overview/overview.js";
import * as alarmsPage from "./pages/alarms.js";
import * as depot from "./pages/charging/depot.js";
import * as bills from "./pages/drivers/bills.js";
import * as drivers from "./pages/drivers/drivers.js";
import * as meters from "./pages/energy/energy.js";
import * as grid from "./pages/grid/grid.js";
import * as past from "./pages/history/history.js";
import * as policies from "./pages/history/policies.js";
import * as keys from "./pages/keys.js";
import * as chargers from "./pages/ocpp/chargers.js";
import * as prices from "./pages/pricing/prices.js";
import * as changes from "./pages/site/changes.js";
import * as setup from "./pages/site/guide.js";
import * as settings from "./pages/site/settings.js";
import * as sites from "./pages/site/sites.js";

const PAGES = {
  overview,
  alarms: alarmsPage,
  chargers,
  meters,
  prices,
  grid,
  drivers,
  depot,
  bills,
  history: past,
  policies,
  settings,
  changes,
  keys,
  sites,
  setup,
};
const REFRESH_MS = 5000;
const QUICK_MS = 1000;
let who, timer, refreshedAt;
let round = 0;

for (const [name, { parts }] of Object.entries(PAGES)) {
  $("main")
    .appendChild(make("div", "", { id: `page-${name}`, className: "page", hidden: true }))
    .append(...parts);
}

function showSignedIn(isIn) {
  $("#sign-in").hidden = isIn;
  for (const part of $$("main, [data-signed-in]")) part.hidden = !isIn;
  if (isIn) return;
  who = null;
  $("#site").hidden = true;
  for (const dialog of $$("dialog[open]")) dialog.close();
  $("#sign-in").key.focus();
}

function showLost(error) {
  document.body.classList.toggle("lost", Boolean(error));
  $("#lost").hidden = !error;
  if (!error) return;
  const age = refreshedAt ? ` What you see is from ${time.clock(refreshedAt)} and may be out of date.` : "";
  write($("#lost"), `The connection to the service is lost. ${error.message}${age} Trying again…`);
}

function showSites(all) {
  $("#site").hidden = all.length < 2;
  sync(
    $("#site"),
    all.toSorted((a, b) => byName(a.id, b.id)),
    (site) => site.id,
    () => make("option"),
    (option, site) => {
      option.value = site.id;
      write(option, site.id + (site.degraded.length ? " (degraded)" : ""));
    },
  );
  if ($("#site").value !== api.site) $("#site").value = api.site;
}

/** Says that the site does not exist. Showing another one instead could get it changed by mistake. */
function showNoSuchSite(all) {
  showSignedIn(true);
  showSites(all);
  $("main").hidden = $("nav").hidden = true;
  $("#site").hidden = $("#lost").hidden = false;
  write($("#lost"), `There is no site “${api.site}” for this key. Choose one from the list above.`);
}

function showFrame(status) {
  const isAdmin = who.role === "admin";
  const roles = { operator: who.role !== "viewer", admin: isAdmin, globalAdmin: isAdmin && !who.sites };
  for (const [role, has] of Object.entries(roles)) document.body.classList.toggle(role, has);
  write($("#who"), who.role === "viewer" ? "viewer, read only" : who.role);
  const manual = status.manual_clock ? " · manual clock" : "";
  write($("#clock"), `${time.date(time.now)}, ${time.clock(time.now)} · ${time.zone}${manual}`);
}

function showPage(name) {
  for (const page of $$(".page")) page.hidden = page.id !== `page-${name}`;
  for (const link of $$("a[data-page]")) link.href = api.address("", { page: link.dataset.page });
  for (const link of $$("nav a")) link.ariaCurrent = link.dataset.page === name ? "page" : null;
  document.title = `${$("nav [aria-current]").textContent} · ${api.site} · Driftcharge`;
}

/** Returns the page to show. A site with no limit and no car opens on the setup guide. */
function pageFor(status) {
  const asked = new URLSearchParams(location.search).get("page") ?? "";
  if (Object.hasOwn(PAGES, asked)) return asked;
  const page = status.loads.length || status.cars ? "overview" : "setup";
  history.replaceState(null, "", api.address("", { page }));
  return page;
}

/** Loads the site and shows the current page, then schedules the next refresh. */
async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  let pause = REFRESH_MS;
  try {
    // Another tab may have signed in with another key, so this is asked every time.
    const [caller, { sites: all }] = await Promise.all([api.get("console/sign-in"), api.get("sites")]);
    if (mine !== round) return;
    if (!all.some((site) => site.id === api.site)) {
      if (new URLSearchParams(location.search).has("site") || !all.length) return showNoSuchSite(all);
      api.chooseSite(all[0].id);
    }
    const [status, site, { alarms }, labels] = await Promise.all(
      ["status", "site", "alarms", "station-labels"].map((path) => api.get(path)),
    );
    if (mine !== round) return;
    const page = pageFor(status);
    // Refresh faster during setup, and while the clock runs faster than real time.
    if (Date.parse(status.now) - time.now > 2 * REFRESH_MS || page === "setup") pause = QUICK_MS;
    time.setClock(Date.parse(status.now), site.timezone);
    remember(site);
    rememberLabels(labels);
    await PAGES[page].refresh(status, { who: caller, sites: all, alarms });
    if (mine !== round) return;
    [who, refreshedAt] = [caller, time.now];
    showSignedIn(true);
    showFrame(status);
    showSites(all);
    showPage(page);
    showTroubles(status, alarms);
    showLost(null);
  } catch (error) {
    if (mine !== round) return;
    if (error.status === 401 || error.fault?.field === "X-Console-Token") {
      if (who) write($("#sign-in .error"), "The sign-in has ended.");
      showLost(null);
      return showSignedIn(false);
    }
    showLost(error);
    if (!(error instanceof api.Refusal)) reportError(error);
  }
  if (!document.hidden) timer = setTimeout(refresh, pause);
}

/** Starts the console. A key in the address's fragment signs in, and is then removed from the address. */
async function enter() {
  const key = /^#key=(.+)/.exec(location.hash)?.[1];
  if (key) {
    history.replaceState(null, "", location.pathname + location.search);
    await api.signIn(key).catch((error) => write($("#sign-in .error"), error.fault.message ?? error.message));
  }
  if (api.token()) refresh();
  else showSignedIn(false);
}

onSubmit($("#sign-in"), async () => {
  await api.signIn($("#sign-in").key.value.trim()).catch((error) => {
    error.fault = { field: "key", message: error.fault.message ?? error.message };
    throw error;
  });
  $("#sign-in").reset();
});
$("#sign-out").addEventListener("click", () =>
  api.signOut().then(
    () => location.reload(),
    (error) => toast(`Still signed in. ${error.message}`),
  ),
);
$("#site").addEventListener("change", ({ target }) => api.openSite(target.value));
document.addEventListener("click", (event) => {
  const link = /** @type {HTMLElement} */ (event.target).closest("a[data-page]");
  if (!(link instanceof HTMLAnchorElement) || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  history.pushState(null, "", link.href);
  // The link itself is about to be hidden, with its page or its menu.
  focusInNavigation(link.dataset.page);
  refresh();
});
addEventListener("popstate", enter);
addEventListener("site-changed", refresh);
addEventListener("online", enter);
document.addEventListener("visibilitychange", () => document.hidden || enter());
enter();
