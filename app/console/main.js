// Signing in, and keeping the page up to date.

import "./actions.js";
import "./upload.js";
import * as api from "./api.js";
import { showCars } from "./cars.js";
import { showCharts } from "./charts.js";
import { onSubmit } from "./dialogs.js";
import { $, $$, make, sync, toast, write } from "./dom.js";
import { showCircuits, showReadiness, showSafety, showSaving, showTroubles } from "./glance.js";
import { periodStart, showPolicies } from "./policies.js";
import * as time from "./time.js";

const REFRESH_MS = 5000;
const QUICK_MS = 1000;
let who, timer, heardAt, comparing, showSteps;
let round = 0;
let carsSeen = null;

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
  const age = heardAt ? ` What you see is from ${time.clock(heardAt)} and may be out of date.` : "";
  write($("#lost"), `This page has lost the service. ${error.message}${age} Trying again…`);
}

function showSites(sites) {
  $("#site").hidden = sites.length < 2;
  sync($("#site"), sites, (site) => site.id, () => make("option"), (option, site) => {
    option.value = site.id;
    write(option, site.id + (site.degraded.length ? " (degraded)" : ""));
  });
  if ($("#site").value !== api.site) $("#site").value = api.site;
}

/** Another site in its place would be mistaken for it, and acted on. */
function showNoSuchSite(sites) {
  showSignedIn(true);
  showSites(sites);
  $("main").hidden = $("nav").hidden = true;
  $("#site").hidden = $("#lost").hidden = false;
  write($("#lost"), `There is no site “${api.site}” for this key. Choose one from the list above.`);
}

function show(status, timeline, cars) {
  time.setClock(Date.parse(status.now), timeline.timezone);
  heardAt = time.now;
  showSignedIn(true);
  document.body.classList.toggle("operator", who.role !== "viewer");
  write($("#who"), who.role === "viewer" ? "viewer, read only" : who.role);
  const manual = status.manual_clock ? " · manual clock" : "";
  write($("#clock"), `${time.date(time.now)}, ${time.clock(time.now)} · ${time.zone}${manual}`);
  showSteps = () => {
    const isNew = !cars.length && carsSeen === 0;
    $("#start").hidden = !isNew;
    $("#step-limit").classList.toggle("done", status.loads.length > 0);
    $("#step-prices").classList.toggle("done", !status.degraded.includes("no_prices"));
    showTroubles(status, !cars.length && !carsSeen);
  };
  showSteps();
  showSafety(status);
  showReadiness(cars);
  showCircuits(status);
  showCars(cars);
  showCharts(timeline);
}

/** Apart from the rest, since it waits for the shadows and the site's safety must not. */
async function compare() {
  const subject = () => `${api.site} ${$("#period").value}`;
  const mine = subject();
  if (comparing === mine) return;
  comparing = mine;
  const query = { start: periodStart() };
  const found = await api.call("GET", "comparison", { query, timeoutS: 60 }).catch(() => null);
  if (comparing === mine) comparing = null;
  if (subject() !== mine) return;
  showPolicies(found?.policies ?? []);
  showSaving(found && found.policies, query.start && $("#period").selectedOptions[0].text);
  if (found && !query.start) carsSeen = found.policies[0].cars;
  showSteps();
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  let pause = REFRESH_MS;
  try {
    // Another tab may have signed in with another key, so this is asked every time.
    const [caller, { sites }] = await Promise.all([api.get("console/sign-in"), api.get("sites")]);
    if (mine !== round) return;
    if (!sites.some((site) => site.id === api.site)) {
      if (new URLSearchParams(location.search).has("site")) return showNoSuchSite(sites);
      api.chooseSite(sites[0].id);
    }
    const parts = await Promise.all([api.get("status"), api.get("console/timeline"), api.openSessions()]);
    if (mine !== round) return;
    // A clock that is being played forward is followed more closely.
    if (Date.parse(parts[0].now) - time.now > 2 * REFRESH_MS) pause = QUICK_MS;
    who = caller;
    showSites(sites);
    show(...parts);
    showLost(null);
    compare();
  } catch (error) {
    if (mine !== round) return;
    if (error.status === 401 || error.fault?.field === "X-Console-Token") {
      if (who) write($("#sign-in .error"), "The sign-in has ended.");
      showLost(null);
      return showSignedIn(false);
    }
    showLost(error);
  }
  if (!document.hidden) timer = setTimeout(refresh, pause);
}

/** A key in the address's fragment, which no request carries, signs in and is then removed. */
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
  api.signOut().then(() => location.reload(), (error) => toast(`Still signed in. ${error.message}`)),
);
// Hidden until it is loaded, so that nothing of one site is ever shown, or acted on, as another's.
$("#site").addEventListener("change", ({ target }) => {
  api.chooseSite(target.value);
  carsSeen = null;
  $("main").hidden = $("nav").hidden = true;
  showPolicies([]);
  showSaving(undefined);
  refresh();
});
$("#period").addEventListener("change", compare);
addEventListener("site-changed", refresh);
addEventListener("hashchange", enter);
addEventListener("online", enter);
document.addEventListener("visibilitychange", () => document.hidden || enter());
enter();
