// Dropping in a file of past sessions, to see what the site would have saved.

import { lines, Refusal } from "../../common/api.js";
import { clearError, showError } from "../../common/dialogs.js";
import { $, $$, count, fromTemplate, make, number, write } from "../../common/dom.js";
import { facts, lit } from "../../common/parts.js";
import { cost, savingOf } from "../../common/site.js";

const LOW_DELIVERED_SHARE = 0.97;
const MIN_LABELLED_BAR_SHARE = 0.2;

export const backtestCard = fromTemplate("backtest");
const form = $("form", backtestCard);
const verdict = $("[role=status]", form).insertAdjacentElement("afterend", facts());
const chart = verdict.insertAdjacentElement(
  "beforebegin",
  make("div", "", { className: "bill-bars", ariaHidden: "true" }),
);
let running;

export const sessionsInput = form.file;
/** The latest backtest. The service runs one at a time, so the next waits for it. */
let last = Promise.resolve();

export function queryFor(file) {
  const map = $$("[data-column]", form)
    .filter((input) => input.value.trim())
    .map((input) => `${input.name}=${input.value.trim()}`);
  const options = ["max_power_kw", "date_order", "decimal"].map((name) => [name, form[name].value]);
  return { ...Object.fromEntries(options), map, name: file.name.slice(-100), blind: String(!form.stated.checked) };
}

/** Draws a bar for each bill, split into energy and peak. */
function showBills({ cost: carsCost, building_cost, demand_cost, energy_saving, peak_saving }) {
  const energy = carsCost + building_cost - demand_cost;
  const bills = {
    Uncontrolled: [energy + energy_saving, demand_cost + peak_saving],
    Driftcharge: [energy, demand_cost],
  };
  const largest = Math.max(1e-9, ...Object.values(bills).map(([a, b]) => Math.max(a, 0) + b));
  const part = (amount, place) => {
    const name = ["energy", "peak"][place];
    const bar = make("span", amount / largest > MIN_LABELLED_BAR_SHARE ? name : "", {
      className: name,
      title: `${name}: ${cost(amount)}`,
    });
    bar.style.width = `${(100 * Math.max(amount, 0)) / largest}%`;
    return bar;
  };
  for (const [name, amounts] of Object.entries(bills)) {
    const bar = make("div");
    bar.append(...amounts.map(part));
    chart.append(make("span", name), bar);
  }
}

function showResult(result, summary) {
  const { paid, uncontrolled, less } = savingOf(result.cost + result.building_cost, result.saving);
  const percent =
    result.bill_saving_percent === null ? "" : `, ${number(Math.abs(result.bill_saving_percent), 0)}% of the bill,`;
  const share = `${number(Math.floor(1000 * result.delivered_share + 0.01) / 10)}%`;
  const lack =
    result.delivered_share < LOW_DELIVERED_SHARE
      ? ` But the cars would have got only ${share} of their energy: the site's limit, or its caution setting, is too low for them.`
      : "";
  write(
    summary,
    `The site would have ${less < 0 ? "paid more, by" : "saved"} ${cost(Math.abs(less))}${percent} on ${count(result.sessions, "session")}.${lack}`,
  );
  const energy = `${number(result.energy_kwh, 0)} kWh, ${share} of what the cars took`;
  verdict.show({
    "With Driftcharge": `${cost(paid)}, peak ${number(result.peak_kw)} kW`,
    "Uncontrolled, the same energy": `${cost(uncontrolled)}, peak ${number(result.peak_at_once_kw)} kW`,
    "Saved on energy": cost(result.energy_saving),
    "Saved on the peak": cost(result.peak_saving),
    Energy: energy,
    "Cars short": result.cars_short ? lit("warn", number(result.cars_short)) : "None",
  });
  showBills(result);
}

/** Posts a backtest, and shows its progress, error and notes in a form. `show` gets the result. */
export async function runBacktest(target, path, request, show) {
  const [progress, summary, notes, stop] = ["progress", "[role=status]", "ul", "[name=stop]"].map((part) =>
    $(part, target),
  );
  const stopper = new AbortController();
  const { signal } = stopper;
  stop.onclick = () => stopper.abort();
  clearError(target);
  notes.replaceChildren();
  progress.removeAttribute("value");
  progress.hidden = stop.hidden = false;
  write(summary, "Reading the file…");
  try {
    const reading = last.then(() => resultOf(lines(path, { ...request, signal }), progress, summary));
    last = reading.catch(() => {});
    const result = await reading;
    show(result, summary);
    notes.append(
      ...[...(result.assumptions ?? result.remarks), ...result.notes].map((note) =>
        make("li", note[0].toUpperCase() + note.slice(1)),
      ),
    );
  } catch (error) {
    write(summary, signal.aborted ? "Stopped." : "");
    if (!signal.aborted) explain(target, error);
  } finally {
    if (document.activeElement === stop) target.again.focus();
    progress.hidden = stop.hidden = true;
  }
}

/** Shows a backtest's progress, and returns its result. It reads to the end, which frees the service for the next. */
async function resultOf(answer, progress, summary) {
  let result;
  for await (const line of answer) {
    if (line.error) throw new Refusal(500, line.error);
    result = line.result;
    progress.value = line.done ?? 1;
    write(summary, "Simulating the sessions…");
  }
  if (!result) throw new Refusal(0, "The service stopped answering.");
  return result;
}

async function run() {
  const [file] = form.file.files;
  if (!file || running) return;
  running = true;
  verdict.show({});
  chart.replaceChildren();
  await runBacktest(form, "backtests", { query: queryFor(file), body: file }, showResult);
  running = false;
}

/** Shows a backtest's error, with the form's fields in place of the query parameters that it names. */
function explain(target, error) {
  const [advice] = /\?map=\w+=COLUMN|\?(date_order|decimal)=\w*/.exec(error.message) ?? [];
  if (!advice) return showError(target, error);
  $("details", form).open = true;
  write(
    $(".error", target),
    error.message.replace(
      /(with )?(\?map=\w+=COLUMN|\?(date_order|decimal)=\w*( or \S+)?)/g,
      (_all, by) => `${by ? "under " : ""}“How to read the file”`,
    ),
  );
}

form.file.addEventListener("change", run);
form.again.addEventListener("click", () => (form.file.files.length ? run() : form.file.click()));
form.addEventListener("submit", (event) => event.preventDefault());
backtestCard.addEventListener("dragover", (event) => event.preventDefault());
backtestCard.addEventListener("drop", (event) => {
  event.preventDefault();
  if (running || !event.dataTransfer.files.length) return;
  form.file.files = event.dataTransfer.files;
  run();
});
