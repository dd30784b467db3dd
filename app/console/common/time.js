// Site time, by the service's clock. Instants are milliseconds since the epoch.
// A "wall" time is what the site's clocks show, held as if it were UTC.

const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const SLOTS_PER_HOUR = 12;
const DAY = 24 * HOUR;

export let now = 0;
export let zone = "UTC";
let reader;

export function setClock(instant, siteZone) {
  now = instant;
  if (reader && siteZone === zone) return;
  try {
    reader = new Intl.DateTimeFormat("en", { timeZoneName: "longOffset", year: "numeric", timeZone: siteZone });
    zone = siteZone;
  } catch {
    // This browser does not know the zone. The page names the one that it shows.
    setClock(instant, "UTC");
  }
}

function offset(instant) {
  const [, sign, hours, minutes] = reader.format(instant).match(/([+-])(\d\d):(\d\d)/) ?? [];
  return sign ? (sign === "-" ? -1 : 1) * (hours * HOUR + minutes * MINUTE) : 0;
}

export const wall = (instant) => instant + offset(instant);
const dayOf = (instant) => Math.floor(wall(instant) / DAY);

/** Returns the instants at which the site's clocks show `shown`: none in a skipped hour, two in a repeated one. */
export function instantsAt(shown) {
  const candidates = new Set([shown - offset(shown - DAY), shown - offset(shown + DAY)]);
  return [...candidates].filter((instant) => wall(instant) === shown).sort((a, b) => a - b);
}

/** Returns the start of the site's day, `daysBack` days ago. Some zones skip midnight itself. */
export function midnight(daysBack) {
  const shown = (dayOf(now) - daysBack) * DAY;
  return instantsAt(shown)[0] ?? shown - offset(shown - DAY);
}

export const iso = (instant) => new Date(instant).toISOString();
export const toInput = (instant) => iso(wall(instant)).slice(0, 16);
export const fromInput = (text) => instantsAt(Date.parse(`${text}Z`));
export const clock = (instant) => toInput(instant).slice(11);

export function date(instant, withYear = false) {
  const [weekday, day, month, year] = new Date(wall(instant)).toUTCString().split(/,? /);
  return `${weekday} ${Number(day)} ${month}${withYear ? ` ${year}` : ""}`;
}

/** Returns the latest months in site time, the current one first, as options of a select. */
export function monthOptions(count) {
  const today = new Date(wall(now));
  return Array.from({ length: count }, (_, back) => {
    const first = new Date(Date.UTC(today.getUTCFullYear(), today.getUTCMonth() - back));
    return new Option(
      first.toLocaleString("en", { month: "long", year: "numeric", timeZone: "UTC" }),
      first.toISOString().slice(0, 7),
    );
  });
}

export function offsetName(instant) {
  const ahead = offset(instant);
  return `UTC${ahead < 0 ? "−" : "+"}${iso(Math.abs(ahead)).slice(11, 16)}`;
}

/**
 * Formats a time as "14:05" today, and else with its day. A time that the clocks show twice gets its offset.
 * @param {number} instant
 */
export function when(instant) {
  const days = dayOf(instant) - dayOf(now);
  const day = { "-1": "yesterday ", 0: "", 1: "tomorrow " }[days] ?? `${date(instant)} `;
  const twice = instantsAt(wall(instant)).length > 1;
  return day + clock(instant) + (twice ? ` ${offsetName(instant)}` : "");
}

/**
 * Formats the time until or since an instant, such as "in 2 h 5 min".
 * @param {number} instant
 */
export function fromNow(instant) {
  const minutes = Math.round(Math.abs(instant - now) / MINUTE);
  const hours = Math.floor(minutes / 60);
  const parts = [hours && `${hours} h`, minutes % 60 && `${minutes % 60} min`].filter(Boolean);
  const span = hours >= 48 ? `${Math.round(hours / 24)} days` : parts.join(" ");
  return !minutes ? "now" : instant > now ? `in ${span}` : `${span} ago`;
}
