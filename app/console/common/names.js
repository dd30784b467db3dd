// Sorting and showing the names that people give to things.

const UUID = /\b[0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12}\b/gi;

/** Compares names as people count: "Bay 2" comes before "Bay 10". */
export const byName = new Intl.Collator("en", { numeric: true }).compare;

/** Cuts each UUID in the text to its ends, which are enough to tell it from others. */
export const withShortIds = (text) => text.replace(UUID, (id) => `${id.slice(0, 4)}…${id.slice(-4)}`);
