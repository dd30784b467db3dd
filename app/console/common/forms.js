// Forms, from a list of fields.
//
// A field has a `name` and a `label`, and may have: a `type` (text, number, select, checkbox, checks,
// time, datetime-local, password, textarea), `options` as {value: text}, a `hint`, `when(values)`
// to show it only sometimes, `half` to share a row, and any property of its input, such as `required`.

import { closer, footer, onSubmit, popUp, refuse } from "./dialogs.js";
import { $$, make } from "./dom.js";
import * as time from "./time.js";

let hints = 0;

function checks({ name, label, options }, value) {
  const group = make("fieldset", "", { name, className: "checks" });
  group.append(make("legend", label));
  for (const [option, text] of Object.entries(options)) {
    const box = make("label", text);
    box.append(make("input", "", { type: "checkbox", value: option, checked: (value ?? []).map(String).includes(option) }));
    group.append(box);
  }
  return group;
}

function control({ type = "text", options, list, label, hint, when, half, ...properties }, value) {
  if (type === "select") {
    const select = make("select", "", properties);
    select.append(...Object.entries(options).map(([option, text]) => new Option(text, option, false, option === String(value))));
    return select;
  }
  if (type === "textarea") return make("textarea", "", { ...properties, value: value ?? "" });
  const state = type === "checkbox" ? { checked: Boolean(value) } : { value: value ?? "" };
  const input = make("input", "", { type, autocomplete: "off", ...(type === "number" && { step: "any" }), ...properties, ...state });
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

/** An empty field is null. */
function valueOf({ name, type }, form) {
  const input = form.elements.namedItem(name);
  if (type === "checks") return $$(":checked", input).map((box) => box.value);
  if (type === "checkbox") return input.checked;
  if (type === "number") return input.value ? input.valueAsNumber : null;
  return input.value.trim() || null;
}

/** `run` gets the values of the fields that are shown, and returns what to tell the user. */
export function ask({ title, text, fields, values = {}, verb = "Save", run }) {
  const grid = make("div", "", { className: "fields" });
  grid.append(...fields.map((field) => row(field, values[field.name])));
  const intro = text ? [make("p", text, { className: "quiet" })] : [];
  const error = make("p", "", { className: "error", role: "alert" });
  const form = popUp(title, ...intro, grid, error, footer(closer("Cancel"), make("button", verb, { className: "primary" })));
  const read = (some) => Object.fromEntries(some.map((field) => [field.name, valueOf(field, form)]));
  const isShown = (field) => field.when?.(read(fields)) ?? true;
  const showThoseThatApply = () => fields.forEach((field, i) => (grid.children[i].hidden = !isShown(field)));
  form.addEventListener("input", showThoseThatApply);
  showThoseThatApply();
  onSubmit(form, () => run(read(fields.filter(isShown)), form));
  return form;
}

/** `run` gets the file that was chosen. */
export const askForFile = ({ title, text, run }) =>
  ask({ title, text, verb: "Upload", fields: [{ name: "file", label: "File", type: "file", required: true }], run: (_, form) => run(form.elements.file.files[0]) });

export const optionsOf = (names) => Object.fromEntries(names.map((name) => [name, name]));
export const given = (values) => Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null));

/** Of a datetime-local field, in site time. Where the clocks show it twice, the span is the wider. */
export function instantOf(values, name) {
  const instants = time.fromInput(values[name]);
  if (!instants.length) throw refuse(name, "the clocks skip that time; choose one before or after");
  return time.iso(instants.at(name === "end" ? -1 : 0));
}
