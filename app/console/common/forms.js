// Forms, from a list of fields. `Field` in types.d.ts describes one.

import { closer, footer, onSubmit, popUp, refuse } from "./dialogs.js";
import { $$, make } from "./dom.js";
import * as time from "./time.js";

let hints = 0;

function checks({ name, label, options }, value) {
  const group = make("fieldset", "", { name, className: "checks" });
  group.append(make("legend", label));
  for (const [option, text] of Object.entries(options)) {
    const box = make("label", text);
    box.append(
      make("input", "", { type: "checkbox", value: option, checked: (value ?? []).map(String).includes(option) }),
    );
    group.append(box);
  }
  return group;
}

function control({ type = "text", options, list, label, hint, when, half, ...properties }, value) {
  if (type === "select") {
    const select = make("select", "", properties);
    // An object lists keys that are numbers first, so the empty choice is moved back to the top.
    const choices = Object.entries(options).sort(([a], [b]) => Number(b === "") - Number(a === ""));
    select.append(...choices.map(([option, text]) => new Option(text, option, false, option === String(value))));
    return select;
  }
  if (type === "textarea") return make("textarea", "", { ...properties, value: value ?? "" });
  const state = type === "checkbox" ? { checked: Boolean(value) } : { value: value ?? "" };
  const input = make("input", "", {
    type,
    autocomplete: "off",
    ...(type === "number" && { step: "any" }),
    ...properties,
    ...state,
  });
  if (list) input.setAttribute("list", list);
  return input;
}

function row(field, value) {
  const wrapper = make("div", "", { className: field.half ? "field half" : "field" });
  if (field.type === "checks") {
    wrapper.append(checks(field, value));
  } else {
    wrapper.append(make("label", field.label, { className: field.type === "checkbox" ? "tick" : "" }));
    wrapper.firstChild.append(control(field, value));
  }
  if (field.hint) {
    wrapper.append(make("p", field.hint, { className: "quiet small", id: `hint-${++hints}` }));
    wrapper.querySelector("[name]").setAttribute("aria-describedby", wrapper.lastChild.id);
  }
  return wrapper;
}

/** Returns a field's value, or null if it is empty. */
function fieldValue({ name, type }, form) {
  const input = form.elements.namedItem(name);
  if (type === "checks") return $$(":checked", input).map((box) => box.value);
  if (type === "checkbox") return input.checked;
  if (type === "number") return input.value ? input.valueAsNumber : null;
  return input.value.trim() || null;
}

/**
 * Opens a form in a dialog, and returns the form.
 * @param {FormOptions} options
 */
export function ask({ title, text, fields, values = {}, verb = "Save", run }) {
  const grid = make("div", "", { className: "fields" });
  grid.append(...fields.map((field) => row(field, values[field.name])));
  const intro = text ? [make("p", text, { className: "quiet" })] : [];
  const error = make("p", "", { className: "error", role: "alert" });
  const form = popUp(
    title,
    ...intro,
    grid,
    error,
    footer(closer("Cancel"), make("button", verb, { className: "primary" })),
  );
  const read = (some) => Object.fromEntries(some.map((field) => [field.name, fieldValue(field, form)]));
  const isShown = (field) => field.when?.(read(fields)) ?? true;
  const showThoseThatApply = () => {
    for (const [i, field] of fields.entries()) grid.children[i].hidden = !isShown(field);
  };
  form.addEventListener("input", showThoseThatApply);
  showThoseThatApply();
  onSubmit(form, () => run(read(fields.filter(isShown)), form));
  return form;
}

/** Opens a form with one file field. `run` gets the chosen file. */
export const askForFile = ({ title, text, run }) =>
  ask({
    title,
    text,
    verb: "Upload",
    fields: [{ name: "file", label: "File", type: "file", required: true }],
    run: (_, form) => run(form.file.files[0]),
  });

/** Makes a select's options from names that are both value and text. */
export const optionsOf = (names) => Object.fromEntries(names.map((name) => [name, name]));
/** Returns the values that are not null. */
export const given = (values) => Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null));

/**
 * Returns a datetime-local field, read in site time, as an ISO instant.
 * Of a time that the clocks show twice, an end takes the second and a start the first.
 */
export function instantOf(values, name) {
  const instants = time.fromInput(values[name]);
  if (!instants.length) throw refuse(name, "the clocks skip that time; choose one before or after");
  return time.iso(instants.at(name === "end" ? -1 : 0));
}
