// What drivers read, in their browser's language.

import { $$ } from "./dom.js";

const KNOWN = { en: "en", de: "de", nl: "nl", nb: "nb", no: "nb", nn: "nb", fr: "fr", es: "es" };
export const language = navigator.languages.map((tag) => KNOWN[tag.split("-")[0]]).find(Boolean) ?? "en";
const words = await (await fetch(`console/words/${language}.json`)).json();

/** Returns the text under that key, with each {name} filled in. */
export const say = (key, values = {}) => words[key].replace(/\{(\w+)\}/g, (_, name) => values[name]);

export const number = (value, maximumFractionDigits = 1, minimumFractionDigits = 0) =>
  value.toLocaleString(language, { maximumFractionDigits, minimumFractionDigits, signDisplay: "negative" });

document.documentElement.lang = language;
for (const node of $$("[data-say]")) node.textContent = say(node.dataset.say);
