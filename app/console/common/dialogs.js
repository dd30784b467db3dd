// What all dialogs share: running their action, confirming it, and naming a fault by its label.

import { Refusal } from "./api.js";
import { $, $$, make, toast, write } from "./dom.js";
import { withShortIds } from "./names.js";
import { zone } from "./time.js";

/** Asks the page to load the site again. */
export const changed = () => dispatchEvent(new Event("site-changed"));
/** Makes an error about one field of a form. */
export const refuse = (field, message) => new Refusal(422, message, { field, message });

class Declined extends Error {}

export function open(dialog) {
  for (const name of $$("[data-zone]", dialog)) write(name, zone);
  clearError($("form", dialog));
  dialog.showModal();
}

/** Opens a dialog when its button is pressed. `prepare` fills it in first. */
export function onOpen(dialog, prepare) {
  $(`[data-opens="${dialog.id}"]`).addEventListener("click", () => {
    prepare();
    open(dialog);
  });
}

let dialogs = 0;

/** Opens a dialog that is removed when it closes, and returns its form. */
export function popUp(title, ...parts) {
  const heading = make("h2", withShortIds(title), { id: `dialog-${++dialogs}` });
  const [dialog, form] = [make("dialog"), make("form")];
  dialog.setAttribute("aria-labelledby", heading.id);
  dialog.addEventListener("close", () => dialog.remove());
  form.append(heading, ...parts);
  dialog.append(form);
  document.body.append(dialog);
  dialog.showModal();
  return form;
}

export function footer(...buttons) {
  const row = make("footer");
  row.append(...buttons);
  return row;
}

export const closer = (text) =>
  make("button", text, { type: "button", onclick: ({ target }) => target.closest("dialog").close() });

/**
 * Asks the user to confirm, and rejects if they cancel. `attempt` and `act` then end with no error.
 * @param {string} question
 * @param {string} consequence
 * @param {string} verb
 * @returns {Promise<void>}
 */
export function confirm(question, consequence, verb) {
  return new Promise((resolve, reject) => {
    const yes = make("button", verb, { type: "button", className: "danger" });
    const dialog = popUp(question, make("p", consequence), footer(closer("Cancel"), yes)).closest("dialog");
    yes.onclick = () => dialog.close("yes");
    dialog.addEventListener("close", () => (dialog.returnValue ? resolve() : reject(new Declined())));
  });
}

export function clearError(form) {
  for (const message of $$(".error", form)) write(message, "");
  for (const field of form.elements) field.ariaInvalid = null;
}

const labelOf = (field) => field?.labels?.[0]?.firstChild.textContent.split(/[,(:]/)[0].trim();

/** Finds the field that an error names: `limit_a` for the service's `circuits.2.limit_a`. */
function fieldAt(form, path = "") {
  const found = path
    .split(".")
    .reverse()
    .map((name) => form.elements.namedItem(name));
  return found.find((field) => field?.labels && !field.closest("[hidden]"));
}

/** Shows an error in a form, with fields named by their labels. Returns the field in error. */
export function showError(form, error) {
  const field = fieldAt(form, error.fault?.field);
  const describe = (name) => {
    const label = labelOf(fieldAt(form, name));
    return label ? `“${label}”` : name.replaceAll("_", " ");
  };
  // What is in quotes is the user's own text, and stays.
  const cause = (error.fault?.message ?? error.message).replace(
    /'[^']*'|(?<![\w./?=])([a-z]+(?:_[a-z]+)+)(?![\w.=])/g,
    (all, name) => (name ? describe(name) : all),
  );
  const subject = labelOf(field) ?? error.fault?.field;
  write($(".error", form), subject ? `${subject}: ${cause}` : cause);
  if (field) field.ariaInvalid = "true";
  return field;
}

/** Throws for the first invalid field. The browser's own messages do not name the field. */
function checkFields(form) {
  const field = [...form.elements].find((each) => each.name && !each.closest("[hidden]") && !each.checkValidity());
  if (!field) return;
  const { badInput, valueMissing, rangeUnderflow, stepMismatch } = field.validity;
  if (badInput) throw refuse(field.name, field.type === "number" ? "must be a number" : "is not complete");
  if (valueMissing) throw refuse(field.name, "must be filled in");
  if (rangeUnderflow) throw refuse(field.name, `must be at least ${field.min}`);
  throw refuse(field.name, stepMismatch ? "must be a whole number" : `must be at most ${field.max}`);
}

/** Runs a form's action, unless one is running. On success it closes the form and shows the action's text. */
export async function attempt(form, action) {
  if (form.ariaBusy) return;
  form.ariaBusy = "true";
  clearError(form);
  try {
    const message = await action();
    form.closest("dialog")?.close();
    if (message) toast(message);
    changed();
  } catch (error) {
    if (!(error instanceof Declined)) showError(form, error)?.focus();
  } finally {
    form.ariaBusy = null;
  }
}

/** Runs a button's action, and shows its text or its error. */
export async function act(action) {
  try {
    const message = await action();
    if (typeof message === "string") toast(message);
  } catch (error) {
    if (!(error instanceof Declined)) toast(error.message);
  }
  changed();
}

export function onSubmit(form, action) {
  form.noValidate = true;
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(form, () => {
      checkFields(form);
      return action();
    });
  });
}

for (const button of $$("[data-closes]")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}
