// uPlot, set up in the page's greys. Lines differ by weight and dash, never by colour alone.

import { h } from "./dom.js";
import { clock, figure, NOTHING } from "./format.js";

const FONT = "12px system-ui, sans-serif";

export const PENS = {
  strong: { stroke: "#1d2733", width: 2 },
  thin: { stroke: "#1d2733", width: 1.25 },
  broad: { stroke: "#aab4be", width: 4 },
  dashed: { stroke: "#4d5761", width: 1.25, dash: [7, 4] },
  soft: { stroke: "#8f9ba8", width: 1.75 },
  dotted: { stroke: "#4d5761", width: 1.5, dash: [2, 3] },
};

/**
 * `series` are {label, pen, unit, stepped, right}; `right` puts one on its own axis.
 * `leastSpan` keeps a quiet signal's noise from filling the chart; `emptyRange` is for no signal.
 */
export function chart({ height, series, leastSpan = 0, emptyRange = [0, 1], wallClock = false, sync }) {
  const element = h("div.chart.live");
  const axis = { font: FONT, labelFont: FONT, stroke: "#4d5761", ticks: { show: false } };
  const grid = { stroke: "#dfe2e5", width: 1 };
  const valueAxis = (scale, unit) => ({
    ...axis,
    scale,
    size: 68,
    space: 28,
    grid: scale === "left" ? grid : { show: false },
    side: scale === "left" ? 3 : 1,
    values: (_, ticks) => ticks.map((tick) => figure(tick, unit.length > 4 ? "" : unit, 7)),
  });
  const onRight = series.find((each) => each.right);
  const yRange = (_, low, high) => {
    if (low === null || !Number.isFinite(low)) return emptyRange;
    const half = Math.max(1.15 * (high - low), leastSpan) / 2 || 1;
    return [(low + high) / 2 - half, (low + high) / 2 + half];
  };
  const showTime = wallClock ? clock : (seconds) => figure(seconds, "s", 5);
  let xRange = [0, 1];

  const plot = new uPlot({
    width: 300,
    height,
    // Trends stacked on one time axis keep equal margins, with or without a second axis.
    padding: [8, onRight ? 0 : wallClock ? 68 : 20, 0, 0],
    cursor: { y: false, drag: { x: false, y: false }, sync: sync && { key: sync } },
    scales: {
      x: { time: wallClock, range: () => xRange },
      left: { range: yRange },
      right: { range: yRange },
    },
    axes: [
      { ...axis, grid, size: 28, space: 90, values: (_, ticks) => ticks.map(showTime) },
      valueAxis("left", series[0].unit),
      ...(onRight ? [valueAxis("right", onRight.unit)] : []),
    ],
    legend: {
      markers: { width: 2, dash: (_, i) => (series[i - 1].pen.dash ? dashName(series[i - 1].pen) : "solid") },
    },
    series: [
      { label: "Time", value: (_, time) => (time === null ? NOTHING : showTime(time)) },
      ...series.map(({ label, pen, unit, stepped, right }) => ({
        ...pen,
        // uPlot counts dashes in device pixels.
        dash: pen.dash?.map((length) => length * devicePixelRatio),
        label: unit ? `${label} (${unit})` : label,
        scale: right ? "right" : "left",
        points: { show: false },
        value: (_, value) => figure(value, "", 5),
        ...(stepped && { paths: uPlot.paths.stepped({ align: 1 }) }),
      })),
    ],
  }, [[], ...series.map(() => [])], element);

  const resizer = new ResizeObserver(() => {
    if (element.clientWidth) plot.setSize({ width: element.clientWidth, height });
  });
  resizer.observe(element);

  return {
    element,
    draw(data, from = data[0][0]) {
      xRange = [from, Math.max(data[0].at(-1), from + 1e-6)];
      if (data[0].length) plot.setData(data);
    },
    close() {
      resizer.disconnect();
      plot.destroy();
    },
  };
}

function dashName(pen) {
  return pen.dash[0] > pen.dash[1] ? "dashed" : "dotted";
}
