// The charts. The time axis is elapsed time with labels in site time, so a daylight saving change
// leaves no overlap or gap. Users' text is never passed to Plotly.

import { $, make, number, sync, write } from "../common/dom.js";
import { feesNote, priceUnit } from "../common/site.js";
import * as time from "../common/time.js";

const TIME_LABEL_PX = 75;
const NARROW_SCREEN_PX = 700;
const HOURS = { 12: [4, 8], 24: [12, 12], 48: [30, 18] };
const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const dark = matchMedia("(prefers-color-scheme: dark)");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const has = (values) => values.some((value) => value !== null);
const inKwh = (prices) => prices.map((value) => (value === null ? null : value / 1000));
let timeline, drawn, loading;

/** Loads Plotly on first use. It is most of the page's weight, so the figures show first. */
function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = undefined;
      reject();
    };
    document.head.append(make("script", "", { src: "console/plotly.min.js", onload: resolve, onerror }));
  });
  return loading;
}

function ticks(from, to, width) {
  const hours = (to - from) / time.HOUR / Math.max(width / TIME_LABEL_PX, 2);
  const step = ([1, 2, 3, 6, 12].find((n) => n >= hours) ?? 24 * Math.ceil(hours / 24)) * time.HOUR;
  const tickvals = [];
  for (let shown = Math.ceil(time.wall(from) / step) * step; shown <= time.wall(to); shown += step) {
    tickvals.push(...time.instantsAt(shown));
  }
  const label = (at) => (time.clock(at) === "00:00" ? time.date(at).slice(4) : time.clock(at));
  return { tickvals, ticktext: tickvals.map(label) };
}

/** Makes a line of steps that hold each value to the end of its interval, also before a gap. */
function trace({ values, tone, dash = "solid", fill = "", width = 2 }, starts, ends) {
  const x = [];
  const y = [];
  values.forEach((value, i) => {
    if (value === null) return;
    x.push(starts[i]);
    y.push(value);
    if (values[i + 1] == null || starts[i + 1] !== ends[i]) {
      x.push(ends[i], ends[i]);
      y.push(value, null);
    }
  });
  const line = { shape: "hv", color: colour(tone), width, dash: { dot: "2px,2px", dash: "6px,4px" }[dash] ?? dash };
  return { x, y, line, mode: "lines", hoverinfo: "none", ...(fill && { fill: "tozeroy", fillcolor: colour(fill) }) };
}

function baseLayout(node) {
  return {
    margin: { l: 40, r: 8, t: 22, b: 24, pad: 4 },
    font: { family: getComputedStyle(node).fontFamily, size: 11, color: colour("quiet") },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    dragmode: false,
  };
}

function plot(node, traces, [from, to], { marksNow = false, empty = "" } = {}) {
  const axis = { fixedrange: true, zeroline: false, gridcolor: colour("line"), type: "linear" };
  const spikes = {
    showspikes: true,
    spikemode: "across",
    spikethickness: -2,
    spikedash: "solid",
    spikecolor: colour("edge"),
  };
  const tall = { yref: "paper", y0: 0, y1: 1, x0: time.now };
  const note = { showarrow: false, yref: "paper" };
  const isEmpty = !traces.length;
  return Plotly.react(
    node,
    traces,
    {
      ...baseLayout(node),
      hovermode: "x",
      xaxis: {
        ...axis,
        ...spikes,
        range: [from, to],
        showgrid: false,
        tickangle: 0,
        ...ticks(from, to, node.clientWidth),
      },
      yaxis: { ...axis, rangemode: "tozero", nticks: 5, visible: !isEmpty },
      shapes:
        marksNow && !isEmpty
          ? [{ ...tall, type: "line", x1: time.now, line: { color: colour("text"), width: 1 } }]
          : [],
      annotations: isEmpty
        ? [{ ...note, xref: "paper", x: 0.5, y: 0.5, text: empty, font: { size: 13 } }]
        : marksNow
          ? [
              {
                ...note,
                x: time.now,
                y: 1,
                yanchor: "bottom",
                text: "now",
                font: { color: colour("text"), weight: 600 },
              },
            ]
          : [],
    },
    CONFIG,
  );
}

function series() {
  const { present, cars_kw, building_kw, battery_kw, greedy_kw, limit_kw, price_per_mwh, expected_per_mwh } = timeline;
  const total = (kw) => kw.map((value, i) => (value === null ? null : value + building_kw[i]));
  const site = total(cars_kw).map((kw, i) => (kw === null ? null : kw + (battery_kw[i] ?? 0)));
  const load = [
    { name: "Actual", tone: "accent", fill: "accent-soft", values: site.map((kw, i) => (i <= present ? kw : null)) },
    {
      name: "Planned",
      tone: "accent",
      fill: "accent-faint",
      dash: "dot",
      width: 1.5,
      values: site.map((kw, i) => (i > present ? kw : null)),
    },
    { name: "If uncontrolled", tone: "greedy", width: 1.5, values: total(greedy_kw) },
    { name: "Building", tone: "building", width: 1.5, values: building_kw.some(Boolean) ? building_kw : [] },
    { name: "Battery", tone: "good", width: 1.5, values: battery_kw },
    { name: "Limit", tone: "bad", dash: "dash", width: 1.25, values: limit_kw },
  ];
  const price = [
    { name: "Known", tone: "price", values: inKwh(price_per_mwh), width: 1.75 },
    { name: "Expected", tone: "price", dash: "dot", width: 1.5, values: inKwh(expected_per_mwh) },
  ];
  return [
    { id: "load", title: "Load, kW", digits: 1, lines: load.filter((line) => has(line.values)) },
    {
      id: "price",
      title: `Price, ${priceUnit()}, ${feesNote()}`,
      digits: 3,
      lines: price.filter((line) => has(line.values)),
    },
  ];
}

const startOf = (index) => 1000 * (timeline.start_s + index * timeline.step_s);

/**
 * Shows the legends, with the values of the slot that is pointed at.
 * @param {number | null} index
 */
function showKeys(index = null) {
  for (const { id, title, digits, lines } of series()) {
    const heading = index === null ? title : `${title} · ${time.when(startOf(index))}`;
    sync(
      $(`#${id}-key`),
      [null, ...lines],
      (line) => line?.name,
      () => make("span"),
      (item, line) => {
        const value = index === null ? null : (line?.values[index] ?? null);
        write(item, line ? line.name + (value === null ? "" : ` ${number(value, digits)}`) : heading);
        if (line) item.dataset.line = `${line.tone} ${line.dash ?? ""}`;
      },
    );
  }
}

function describe(title, lines, digits) {
  const ranges = lines.map(({ name, values }) => {
    const known = values.filter((value) => value !== null);
    return `${name}: ${number(Math.min(...known), digits)} to ${number(Math.max(...known), digits)}.`;
  });
  return [`${title}.`, ...ranges].join(" ");
}

export async function showCharts(latest = timeline) {
  timeline = latest;
  if (!timeline || !(await plotly().catch(() => false))) return;
  const [before, after] = HOURS[$("#span :checked").value];
  const width = $("#load-chart").clientWidth;
  const state = JSON.stringify([timeline, time.clock(time.now), before, dark.matches, width]);
  if (state === drawn || !width) return;
  drawn = state;
  const [first, last] = [
    timeline.present - time.SLOTS_PER_HOUR * before,
    timeline.present + time.SLOTS_PER_HOUR * after,
  ];
  const edges = Array.from({ length: last - first + 1 }, (_, i) => startOf(first + i));
  showKeys();
  for (const { id, title, digits, lines } of series()) {
    const node = $(`#${id}-chart`);
    const isNew = !node.data;
    const shown = lines
      .map((line) => ({ ...line, values: line.values.slice(first, last) }))
      .filter((line) => has(line.values));
    const isBlank = id === "load" && !shown.some((line) => line.values.some(Boolean));
    const traces = isBlank ? [] : shown.map((line) => trace(line, edges, edges.slice(1)));
    node.ariaLabel = describe(title, shown, digits);
    await plot(node, traces, [edges[0], edges.at(-1)], { marksNow: true, empty: `No ${id} in these hours` });
    if (isNew) {
      node.on("plotly_hover", ({ xvals }) =>
        showKeys(Math.floor((xvals[0] / 1000 - timeline.start_s) / timeline.step_s)),
      );
      node.on("plotly_unhover", () => showKeys());
    }
  }
}

export async function showPreview(node, intervals) {
  if (!(await plotly().catch(() => false))) return;
  const [starts, ends] = ["start", "end"].map((edge) => intervals.map((row) => Date.parse(row[edge])));
  const line = { tone: "price", values: inKwh(intervals.map((row) => row.price_per_mwh)) };
  await plot(node, [trace(line, starts, ends)], [starts[0], ends.at(-1)]);
}

const BAR_LABEL_PX = 70;
const MIN_BAR_PLACES = 7; // so that a new site's one bar does not fill the chart

/** Draws stacked bars. Each of `series` has a `name`, a `tone` and a value for each label. */
export async function showBars(node, labels, series) {
  if (!(await plotly().catch(() => false)) || !node.clientWidth) return;
  const state = JSON.stringify([labels, series, dark.matches, node.clientWidth]);
  if (state === node.drawn) return;
  node.drawn = state;
  const places = Math.max(labels.length, MIN_BAR_PLACES);
  const traces = series.map(({ name, tone, values }) => ({
    type: "bar",
    name,
    x: labels,
    y: values,
    marker: { color: colour(tone) },
    hovertemplate: `%{x}: %{y:,.2f} ${name}<extra></extra>`,
  }));
  const dtick = Math.ceil((places * BAR_LABEL_PX) / node.clientWidth);
  await Plotly.react(
    node,
    traces,
    {
      ...baseLayout(node),
      barmode: "relative",
      hovermode: "closest",
      xaxis: {
        type: "category",
        fixedrange: true,
        tickangle: 0,
        dtick,
        range: [-0.5, places - 0.5],
        visible: traces.length > 0,
      },
      yaxis: {
        fixedrange: true,
        rangemode: "tozero",
        nticks: 5,
        gridcolor: colour("line"),
        zerolinecolor: colour("edge"),
        visible: traces.length > 0,
      },
      annotations: traces.length
        ? []
        : [{ showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5, text: "Nothing yet", font: { size: 13 } }],
    },
    CONFIG,
  );
}

if (innerWidth < NARROW_SCREEN_PX) $("#span [value='24']").checked = true;
$("#span").addEventListener("input", () => showCharts());
dark.addEventListener("change", () => showCharts());
