// A weekly plan as a form shows it: one time for weekdays, and one for weekends.

const DAYS = { weekdays: ["mon", "tue", "wed", "thu", "fri"], weekends: ["sat", "sun"] };
const lineFor = (plan, days) =>
  plan.find(({ weekdays }) => !weekdays.length || days.some((day) => weekdays.includes(day)));

export const timesOf = (plan) =>
  Object.fromEntries(Object.entries(DAYS).map(([name, days]) => [name, lineFor(plan, days)?.time.slice(0, 5) ?? null]));

/** Returns the plan with those times. If they are unchanged it stays as it is, since it may be finer than the form. */
export function withTimes(plan, times) {
  if (Object.entries(timesOf(plan)).every(([name, time]) => time === (times[name] || null))) return plan;
  const lines = Object.entries(DAYS).map(([name, days]) => ({
    ...lineFor(plan, days),
    weekdays: days,
    time: times[name],
  }));
  return lines.filter((line) => line.time);
}

export const PLAN_FIELDS = [
  { name: "weekdays", label: "Ready on weekdays by", type: "time", half: true },
  { name: "weekends", label: "At weekends by", type: "time", half: true },
];

/**
 * Returns a form's values with `ready_by` in place of its `PLAN_FIELDS`.
 * @param {Data} values
 * @returns {Data}
 */
export const withPlan = ({ weekdays, weekends, ...values }, old = []) => ({
  ...values,
  ready_by: withTimes(old, { weekdays, weekends }),
});
