// What the pages are made of: cards, buttons and tables.

import { act } from "./dialogs.js";
import { $, make, sync, write } from "./dom.js";
import { byName } from "./names.js";

/** `role` is who sees it: viewer, operator, admin, or owner for an admin of every site. */
export function button(text, action, role = "operator") {
  const made = make("button", text, { type: "button", onclick: () => act(() => action(made.closest("tr")?.item)) });
  made.dataset[role] = "";
  return made;
}

export function card(title, text, buttons, ...content) {
  const [section, header] = [make("section", "", { className: "card" }), make("header")];
  header.append(make("h2", title, { tabIndex: -1 }), ...buttons);
  section.append(header, ...(text ? [make("p", text, { className: "quiet intro" })] : []), ...content);
  return section;
}

/** Content that opens when its title is pressed. */
export function folded(title, content) {
  const details = make("details");
  details.append(make("summary", title), content);
  return details;
}

/** A cell's text, with a light of that tone before it. */
export const lit = (tone, text) => ({ tone, text });

export function show(node, value) {
  write(node, String(value?.text ?? value ?? "–"));
  node.classList.toggle("light", value?.tone !== undefined);
  node.dataset.tone = value?.tone ?? "";
}

/**
 * `columns` gives each heading a function of the row's item; the first names the row. `actions` are
 * [text, action, role]. The result's `show(items)` keeps rows by `key`, and so keeps the focus.
 * With `sorted`, rows are in the order of their names.
 */
export function table({ columns, key, actions = [], empty, sorted = false }) {
  const [wrapper, grid, none] = [make("div"), make("table", "", { hidden: true }), make("p", "", { className: "quiet none" })];
  const [head, body] = [grid.createTHead().insertRow(), grid.createTBody()];
  head.append(...Object.keys(columns).map((text) => make("th", text, { scope: "col" })));
  if (actions.length) head.appendChild(make("th", "", { scope: "col" })).append(make("span", "Actions", { className: "unseen" }));
  wrapper.append(grid, none);

  function create() {
    const row = make("tr");
    for (const heading of Object.keys(columns)) {
      const cell = row.appendChild(row.children.length ? make("td") : make("th", "", { scope: "row" }));
      cell.dataset.label = heading;
      cell.append(make("span"));
    }
    if (actions.length) row.appendChild(make("td", "", { className: "buttons" })).append(...actions.map((each) => button(...each)));
    return row;
  }

  function fill(row, item) {
    row.item = item;
    Object.values(columns).forEach((cell, i) => show(row.children[i].firstChild, cell(item)));
    for (const each of row.querySelectorAll("button")) each.ariaLabel = `${each.textContent}: ${row.firstChild.textContent}`;
  }

  const [nameOf] = Object.values(columns);
  wrapper.show = (items) => {
    const hadFocus = body.contains(document.activeElement);
    sync(body, sorted ? items.toSorted((a, b) => byName(nameOf(a), nameOf(b))) : items, key, create, fill);
    if (hadFocus && !body.contains(document.activeElement)) $("h2", wrapper.closest(".card")).focus();
    grid.hidden = !items.length;
    write(none, items.length ? "" : empty);
  };
  return wrapper;
}

/** A value that is shown to be copied. */
export function copyable(label, value) {
  const [row, named] = [make("div", "", { className: "copy-row" }), make("label", label)];
  const field = named.appendChild(make("input", "", { value, readOnly: true, className: "copy", onfocus: () => field.select() }));
  const copy = make("button", "Copy", { type: "button" });
  copy.onclick = async () => {
    field.select();
    // A page on plain http has no clipboard API.
    await (navigator.clipboard?.writeText(value) ?? Promise.reject()).catch(() => document.execCommand("copy"));
    write(copy, "Copied");
  };
  row.append(named, copy);
  return row;
}

/** Named values. The result's `show` takes them as an object. */
export function facts() {
  const list = make("dl", "", { className: "facts" });
  const create = () => {
    const pair = make("div");
    pair.append(make("dt"), make("dd"));
    return pair;
  };
  list.show = (values) =>
    sync(list, Object.entries(values), ([name]) => name, create, (pair, [name, value]) => {
      write(pair.firstChild, name);
      show(pair.lastChild, value);
    });
  return list;
}

/** A list that the service gives in pages. `load(limit)` answers [items, whether there are more]. */
export function paged(list, load, step = 50) {
  let limit = step;
  const more = button("Show more", () => (limit = Math.min(limit + 4 * step, 10_000)), "viewer");
  list.append(Object.assign(more, { hidden: true, className: "wide" }));
  return async () => {
    const [items, hasMore] = await load(limit);
    list.show(items);
    more.hidden = !hasMore || limit === 10_000;
  };
}
