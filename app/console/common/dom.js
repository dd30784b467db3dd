// Small helpers for the page. Text is only ever set as text.

export const $ = (selector, within = document) => within.querySelector(selector);
export const $$ = (selector, within = document) => [...within.querySelectorAll(selector)];

/** Leaves equal text alone, so that a refresh keeps a selection and is not read out again. */
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function make(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

export const fromTemplate = (id) => $(`#${id}`).content.firstElementChild.cloneNode(true);

/** Makes `list` show `items` in order. Rows are kept by key, and the focused one never moves. */
export function sync(list, items, keyOf, create, fill) {
  const old = new Map([...list.children].map((row) => [row.key, row]));
  const rows = items.map((item) => {
    const key = keyOf(item);
    const row = old.get(key) ?? Object.assign(create(), { key });
    old.delete(key);
    fill(row, item);
    return row;
  });
  old.forEach((row) => row.remove());
  if (rows.every((row, index) => list.children[index] === row)) return;
  const held = rows.findIndex((row) => row.contains(document.activeElement));
  if (held < 0) return list.append(...rows);
  rows[held].before(...rows.slice(0, held));
  rows[held].after(...rows.slice(held + 1));
}

let toastTimer;
export function toast(text) {
  $("#toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => write($("#toast"), ""), 8000);
}

const formats = [0, 1, 2, 3].map(
  (digits) => new Intl.NumberFormat("en", { maximumFractionDigits: digits, signDisplay: "negative" }),
);
const cents = new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2, signDisplay: "negative" });
export const number = (value, digits = 1) => formats[digits].format(value);
export const money = (value, currency) => cents.format(value) + (currency ? ` ${currency}` : "");
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
