// What the pages are made of: cards, buttons and tables.

import { act } from "./dialogs.js";
import { $, make, sync, write } from "./dom.js";
import { byName } from "./names.js";

const MAX_ROWS = 10_000;

/**
 * Makes a button that `role` and the roles above it see. In a table, `action` gets the row's item.
 * @param {string} text
 * @param {Action} action
 * @param {Role} role
 */
export function button(text, action, role = "operator") {
  const made = make("button", text, { type: "button", onclick: () => act(() => action(made.closest("tr")?.item)) });
  made.dataset[role] = "";
  return made;
}

/**
 * Makes a card with a title, an introduction, buttons and content.
 * @param {string} title
 * @param {string} text
 * @param {Element[]} buttons
 * @param {Element[]} content
 */
export function card(title, text, buttons, ...content) {
  const [section, header] = [make("section", "", { className: "card" }), make("header")];
  header.append(make("h2", title, { tabIndex: -1 }), ...buttons);
  section.append(header, ...(text ? [make("p", text, { className: "quiet intro" })] : []), ...content);
  return section;
}

/** Makes a section that opens when its title is pressed. */
export function folded(title, content) {
  const details = make("details");
  details.append(make("summary", title), content);
  return details;
}

/**
 * Makes a value that `show` writes with a coloured status dot before it.
 * @param {string} tone "good", "warn", "bad", or "" for grey
 * @param {string | number} text
 */
export const lit = (tone, text) => ({ tone, text });

/** Writes a text or a `lit` value into a node. A missing value shows as a dash. */
export function show(node, value) {
  write(node, String(value?.text ?? value ?? "–"));
  node.classList.toggle("light", value?.tone !== undefined);
  node.classList.toggle("missing", value === null || value === undefined);
  node.dataset.tone = value?.tone ?? "";
}

/**
 * Makes a table. Its `show(items)` keeps rows by `key`, and so keeps the focus.
 * @param {TableOptions} options
 */
export function table({ columns, key, actions = [], empty, sorted = false }) {
  const [wrapper, grid, none] = [
    make("div"),
    make("table", "", { hidden: true }),
    make("p", "", { className: "quiet none" }),
  ];
  const [head, body] = [grid.createTHead().insertRow(), grid.createTBody()];
  head.append(...Object.keys(columns).map((text) => make("th", text, { scope: "col" })));
  if (actions.length)
    head.appendChild(make("th", "", { scope: "col" })).append(make("span", "Actions", { className: "unseen" }));
  wrapper.append(grid, none);

  function create() {
    const row = make("tr");
    for (const heading of Object.keys(columns)) {
      const cell = row.appendChild(row.children.length ? make("td") : make("th", "", { scope: "row" }));
      cell.dataset.label = heading;
      cell.append(make("span"));
    }
    if (actions.length)
      row
        .appendChild(make("td", "", { className: "buttons" }))
        .append(...actions.map(([text, action, role]) => button(text, action, role)));
    return row;
  }

  function fill(row, item) {
    row.item = item;
    for (const [i, cell] of Object.values(columns).entries()) show(row.children[i].firstChild, cell(item));
    for (const [i, [text, , , appliesTo]] of actions.entries()) {
      const ariaLabel = `${text}: ${row.firstChild.textContent}`;
      Object.assign(row.lastChild.children[i], { ariaLabel, hidden: appliesTo?.(item) === false });
    }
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

/** Makes a read-only field with a Copy button. */
export function copyable(label, value) {
  const [row, named] = [make("div", "", { className: "copy-row" }), make("label", label)];
  const field = named.appendChild(
    make("input", "", { value, readOnly: true, className: "copy", onfocus: () => field.select() }),
  );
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

/** Makes a list of named values. Its `show` takes them as an object. */
export function facts() {
  const list = make("dl", "", { className: "facts" });
  const create = () => {
    const pair = make("div");
    pair.append(make("dt"), make("dd"));
    return pair;
  };
  list.show = (values) =>
    sync(
      list,
      Object.entries(values),
      ([name]) => name,
      create,
      (pair, [name, value]) => {
        write(pair.firstChild, name);
        show(pair.lastChild, value);
      },
    );
  return list;
}

/**
 * Adds “Show more” to a table, and returns a function that loads it.
 * `load(limit)` gives [items, whether there are more].
 */
export function paged(list, load, step = 50) {
  let limit = step;
  const more = button("Show more", () => (limit = Math.min(limit + 4 * step, MAX_ROWS)), "viewer");
  list.append(Object.assign(more, { hidden: true, className: "wide" }));
  return async () => {
    const [items, hasMore] = await load(limit);
    list.show(items);
    more.hidden = !hasMore || limit === MAX_ROWS;
  };
}
