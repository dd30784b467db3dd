// What all dialogs share. A refresh never touches them.

import { $, $$, toast, write } from "./dom.js";
import { zone } from "./time.js";

export const changed = () => dispatchEvent(new Event("site-changed"));

export function open(dialog) {
  for (const name of $$("[data-zone]", dialog)) write(name, zone);
  clearError($("form", dialog));
  dialog.showModal();
}

export function clearError(form) {
  for (const message of $$(".error", form)) write(message, "");
  for (const field of form.elements) field.ariaInvalid = null;
}

/** Names the field at fault by its label, and returns it. */
export function showError(form, error) {
  const field = error.fault?.field ? form.elements[error.fault.field] : undefined;
  const label = field?.labels?.[0].firstChild.textContent.split(/[,(:]/)[0].trim();
  write($(".error", form), label ? `${label}: ${error.fault.message}` : error.message);
  if (field) field.ariaInvalid = "true";
  return field;
}

/** Runs `action`, one at a time. It returns what to tell the user; if it throws, the form stays. */
export async function attempt(form, action) {
  if (form.ariaBusy) return;
  form.ariaBusy = "true";
  clearError(form);
  try {
    const news = await action();
    form.closest("dialog")?.close();
    if (news) toast(news);
    changed();
  } catch (error) {
    showError(form, error)?.focus();
  } finally {
    form.ariaBusy = null;
  }
}

export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(form, action);
  });
}

/** `prepare` fills the dialog each time that one of its buttons opens it. */
export function onOpen(dialog, prepare) {
  for (const button of $$(`[data-opens="${dialog.id}"]`)) {
    button.addEventListener("click", async () => {
      try {
        await prepare();
        open(dialog);
      } catch (error) {
        toast(error.message);
      }
    });
  }
}

for (const button of $$("[data-closes]")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}
