// Uploading prices. Only a file that has been previewed with the same options can be stored.

import { call } from "../../common/api.js";
import { clearError, onSubmit, open, showError } from "../../common/dialogs.js";
import { $, count, make, write } from "../../common/dom.js";
import { fixedPriceWarning, perKwh, price } from "../../common/site.js";
import * as time from "../../common/time.js";
import { timeZones } from "../../common/zones.js";
import { showPreview } from "../../overview/charts.js";

export const KINDS = { prices: "Prices", "forecasts/prices": "A forecast" };
const TYPING_PAUSE_MS = 500;
const OPTIONS = ["column", "unit", "timezone", "date_order", "decimal"];
const form = $("#upload form");
/** Which columns, zone and unit were taken, for the user to confirm. */
const notes = make("p", "", { id: "preview-notes", className: "quiet small" });
$("#preview-text").after(notes);
let previewed;
let turn = 0;

function request() {
  const [body] = form.file.files;
  const query = Object.fromEntries(OPTIONS.map((name) => [name, form[name].value.trim()]));
  return { body, query: { ...query, name: body.name.slice(-100) } };
}

function forget() {
  turn += 1;
  previewed = undefined;
  form.store.ariaDisabled = "true";
}

function clear() {
  forget();
  clearError(form);
  $("#choices").replaceChildren();
  $("#preview-chart").hidden = true;
  write($("#preview-text"), "");
  write(notes, "");
}

function summarise({ count: intervals, start, end, lowest_per_mwh, highest_per_mwh }) {
  const [from, to] = [start, end].map(Date.parse);
  const stamp = (at) => `${time.date(at, true)} ${time.clock(at)}`;
  return (
    `${count(intervals, "price")} from ${stamp(from)} to ${stamp(to)}, ${time.zone} time, ` +
    `between ${perKwh(lowest_per_mwh.toFixed(1))} and ${price(highest_per_mwh)}.` +
    (to <= time.now ? " All of them are in the past." : "") +
    fixedPriceWarning()
  );
}

function offer(field, choices) {
  const choose = (value) => () => {
    field.value = value;
    field.focus();
    preview();
  };
  const name = (value) => [...(field.options ?? [])].find((option) => option.value === value)?.text ?? value;
  $("#choices").append(
    ...choices.map((value) => make("button", name(value), { type: "button", onclick: choose(value) })),
  );
}

async function preview() {
  clear();
  if (!form.file.files.length) return;
  const [mine, asked] = [turn, request()];
  write($("#preview-text"), "Reading the file…");
  try {
    const read = await call("POST", form.kind.value, { ...asked, query: { ...asked.query, preview: "true" } });
    if (mine !== turn) return;
    if (!read.summary.count) return write($("#preview-text"), "The file holds no prices.");
    previewed = asked;
    form.store.ariaDisabled = null;
    write($("#preview-text"), summarise(read.summary));
    write(notes, read.notes.join(" "));
    $("#preview-chart").hidden = false;
    showPreview($("#preview-chart"), read.intervals);
  } catch (error) {
    if (mine !== turn) return;
    write($("#preview-text"), "");
    const field = showError(form, error);
    if (OPTIONS.includes(field?.name)) {
      // The service's advice names a query parameter; here there is a field for it.
      write($(".error", form), error.fault.message.replace(/; [^;]*\?\w+=[^;]*$/, ". Set it below."));
      $("details", form).open = true;
      offer(field, error.fault.choices ?? []);
    }
  }
}

export function openUpload() {
  form.reset();
  $("details", form).open = false;
  clear();
  open($("#upload"));
}

form.timezone.append(...Object.entries(timeZones()).map(([name, text]) => new Option(text, name)));
form.kind.append(...Object.entries(KINDS).map(([path, text]) => new Option(text, path)));
let typing;
form.addEventListener("input", ({ target }) => {
  forget();
  clearTimeout(typing);
  typing = setTimeout(preview, target.type === "text" ? TYPING_PAUSE_MS : 0);
});
// Enter in a field must not store a file whose preview nobody has seen.
form.store.addEventListener("click", (event) => {
  if (!previewed && form.file.files.length) event.preventDefault();
});
onSubmit(form, async () => {
  const { slots } = await call("POST", form.kind.value, previewed);
  return `Prices for ${count(slots / time.SLOTS_PER_HOUR, "hour")} are stored.`;
});
