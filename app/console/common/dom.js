// Small helpers for the page. Text is only ever set as text.

export const $ = (selector, within = document) => within.querySelector(selector);
export const $$ = (selector, within = document) => [...within.querySelectorAll(selector)];

/**
 * Sets a node's text if it differs, so that a refresh keeps a selection and is not read out again.
 * @param {Node} node
 * @param {string} text
 */
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/**
 * Creates an element with a text and other properties.
 * @param {keyof HTMLElementTagNameMap} tag
 * @param {string} text
 * @param {Data} properties
 * @returns {any} since rows and lists carry properties of our own
 */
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
  for (const row of old.values()) row.remove();
  if (rows.every((row, index) => list.children[index] === row)) return;
  const held = rows.findIndex((row) => row.contains(document.activeElement));
  if (held < 0) return list.append(...rows);
  rows[held].before(...rows.slice(0, held));
  rows[held].after(...rows.slice(held + 1));
}

const TOAST_MS = 8000;
let toastTimer;

/**
 * Shows a message at the foot of the page for a few seconds.
 * @param {string} text
 */
export function toast(text) {
  $("#toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => write($("#toast"), ""), TOAST_MS);
}

const formats = [0, 1, 2, 3].map(
  (digits) => new Intl.NumberFormat("en", { maximumFractionDigits: digits, signDisplay: "negative" }),
);
const cents = new Intl.NumberFormat("en", {
  minimumFractionDigits: 2,
  maximumFractionDigits: 2,
  signDisplay: "negative",
});
/**
 * Formats a number with at most `digits` decimals.
 * @param {number} value
 * @param {number} digits from 0 to 3
 */
export const number = (value, digits = 1) => formats[digits].format(value);
export const money = (value, currency) => cents.format(value) + (currency ? ` ${currency}` : "");
/**
 * Formats a count with its noun, such as "2 cars".
 * @param {number} n
 * @param {string} noun
 */
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
