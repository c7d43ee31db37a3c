// The two charts of a trend, with the band of minima and maxima, the limits and the tests.

import { alarmTitle } from "./badges.js";
import { chart, PENS } from "./chart.js";
import { fill, h } from "./dom.js";
import { figure } from "./format.js";

// A limit is near, and is brought into view, within this share of the range from the signal.
const NEAR = 0.1;
// The right axis shows at least this share of the range, so that its noise does not hide the MV.
const QUIET_RIGHT_AXIS = 0.2;
// Labels that are closer than so many pixels would overlap.
const LABEL_HEIGHT = 15;

export function trendCharts(status) {
  const { unit, mv_unit: mvUnit } = status;
  const pv = signalChart("pv", status.pv_range, 0.02, 250, pvLimits(status), [
    { key: "prediction", label: "Predicted PV", pen: PENS.soft, unit },
    { key: "setpoint", label: "Set point", pen: PENS.dashed, unit, stepped: true },
    ...deviationLimits(status),
    { key: "pv", label: "PV", pen: PENS.strong, unit },
  ]);
  const mv = signalChart("mv", status.mv_range, 0.05, 150, rangeEnds(status.mv_range, "limit"), [
    { key: "mv", label: "MV", pen: PENS.strong, unit: mvUnit, stepped: true },
    { key: "disturbance", label: "Estimated load, right axis", pen: PENS.dotted, unit: mvUnit, right: true },
  ]);
  return [pv, mv];
}

function pvLimits({ alarm_limits: limits, pv_range: range }) {
  const alarms = Object.entries(limits).filter(([code]) => code !== "deviation").map(([code, value]) =>
    ({ value, label: alarmTitle(code), kind: /(high|low)_\1/.test(code) ? "high" : "medium" }));
  return [...alarms, ...rangeEnds(range, "end of range")];
}

function rangeEnds([low, high], word) {
  return [{ value: low, label: `Low ${word}`, kind: "end" }, { value: high, label: `High ${word}`, kind: "end" }];
}

function deviationLimits({ alarm_limits: { deviation }, unit }) {
  if (deviation === undefined) return [];
  const pen = { stroke: getComputedStyle(document.documentElement).getPropertyValue("--medium"), width: 1, dash: [2, 3] };
  return [["Deviation limits", deviation], [null, -deviation]].map(([label, offset]) =>
    ({ key: "setpoint", offset, label, pen, unit, stepped: true }));
}

function signalChart(name, range, leastShare, height, limits, series) {
  const span = range[1] - range[0];
  let shown = range;
  let band = [[], []];
  const plot = chart({
    wallClock: true, sync: "trend", height, series, leastSpan: QUIET_RIGHT_AXIS * span, range: () => shown, band: () => band,
  });
  const layer = h("div.layer");
  plot.background.append(layer);

  /** `places` are those of the marks, from 0 to 1. */
  function draw(data, [from, to], tests, places) {
    const columns = series.map(({ key, offset }) =>
      offset ? data[key].map((value) => (value === null ? null : value + offset)) : data[key]);
    band = [data[`${name}_min`], data[`${name}_max`]];
    const left = columns.filter((_, i) => !series[i].right && !series[i].offset);
    let [low, high] = extremes([...band, ...left], data.time, from, to) ?? range;
    const others = extremes(columns.filter((_, i) => series[i].offset), data.time, from, to) ?? [];
    const near = [...limits.map(({ value }) => value), ...others].filter((value) =>
      value >= low - NEAR * span && value <= high + NEAR * span);
    [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
    const half = Math.max(1.15 * (high - low), leastShare * span) / 2;
    shown = [(low + high) / 2 - half, (low + high) / 2 + half];
    plot.draw([data.time, ...columns], from, to);

    const along = (time) => Math.min(1, Math.max(0, (time - from) / (to - from)));
    fill(layer,
      tests.filter(([start, end]) => start < to && end > from).map(([start, end]) =>
        placed(h("div.test", name === "pv" && h("span", "Test")), { left: along(start), width: along(end) - along(start) })),
      places.map((place) => placed(h("div.moment"), { left: place })),
      limitLines());
  }

  function limitLines() {
    const labelled = [];
    return limits.filter(({ value }) => value > shown[0] && value < shown[1]).map(({ value, label, kind }) => {
      const top = (shown[1] - value) / (shown[1] - shown[0]);
      const hasRoom = labelled.every((other) => Math.abs(other - top) * layer.clientHeight > LABEL_HEIGHT);
      if (hasRoom) labelled.push(top);
      const text = hasRoom && h(top < 0.5 ? "span.below" : "span", `${label} ${figure(value, "", 7)}`);
      return placed(h("div.limit-line", { "data-kind": kind }, text), { top });
    });
  }

  return { element: plot.element, area: plot.background, draw, close: plot.close };
}

/** Of the rows in this time and the one on each side, or null if they have no value. */
function extremes(columns, times, from, to) {
  let [low, high] = [Infinity, -Infinity];
  times.forEach((_, i) => {
    if (times[i + 1] < from || times[i - 1] > to) return;
    for (const { [i]: value } of columns) {
      if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  });
  return low <= high ? [low, high] : null;
}

function placed(element, shares) {
  for (const [side, share] of Object.entries(shares)) element.style[side] = `${100 * share}%`;
  return element;
}
