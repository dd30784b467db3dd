// The hours, weekdays and months in which a tariff period or a demand charge applies.

import { refuse } from "../../common/dialogs.js";

const WEEKDAYS = { mon: "Mon", tue: "Tue", wed: "Wed", thu: "Thu", fri: "Fri", sat: "Sat", sun: "Sun" };
const MONTHS = Object.fromEntries(
  "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ").map((name, i) => [i + 1, name]),
);

export const HOURS_FIELDS = [
  { name: "start", label: "From (empty for all day)", type: "time", half: true },
  { name: "end", label: "Until", type: "time", half: true },
  { name: "weekdays", label: "Only on these days (none for every day)", type: "checks", options: WEEKDAYS },
  { name: "months", label: "Only in these months (none for all year)", type: "checks", options: MONTHS },
];

const isAllDay = (hours) => hours.start === hours.end;

export const hoursIn = (hours) =>
  hours && {
    ...hours,
    start: isAllDay(hours) ? null : hours.start.slice(0, 5),
    end: isAllDay(hours) ? null : hours.end.slice(0, 5),
  };

export function hoursOut({ start, end, weekdays, months }) {
  if (!start !== !end) throw refuse(start ? "end" : "start", "give both times, or neither for all day");
  return { start: start ?? "00:00", end: end ?? "00:00", weekdays, months: months.map(Number) };
}

export const coversAll = (hours) => isAllDay(hours) && !hours.weekdays.length && !hours.months.length;

export function describeHours(hours) {
  if (coversAll(hours)) return "At any time";
  const parts = [
    !isAllDay(hours) && `${hours.start.slice(0, 5)} to ${hours.end.slice(0, 5)}`,
    hours.weekdays.map((day) => WEEKDAYS[day]).join(" "),
    hours.months.map((month) => MONTHS[month]).join(" "),
  ];
  return parts.filter(Boolean).join(", ");
}
