// The live trend. It opens with what the daemon remembers, then asks only for what is new.

import { chart, PENS } from "./chart.js";
import { fill, h, panel, segments } from "./dom.js";

const WINDOWS = [[60, "1 min"], [300, "5 min"], [1800, "30 min"], [7200, "2 h"], [Infinity, "All"]];
// Reading it all again thins the old points, so a page left open for weeks does not grow.
const REREAD_MS = 300_000;

export function trendPanel(loop) {
  const windows = segments("Time shown", WINDOWS, (seconds) => {
    shown = seconds;
    draw();
  });
  const holder = h("div");
  const element = panel("Trend", windows.element, holder);
  element.classList.add("trend");
  let shown = null;
  let charts = [];
  let chartsFor = null;
  let data = null;
  let readAt = -Infinity;

  async function show(status) {
    const { unit, mv_unit: mvUnit, pv_range: pvRange, mv_range: mvRange } = status;
    const layout = JSON.stringify([unit, mvUnit, pvRange, mvRange]);
    if (layout !== chartsFor) {
      close();
      charts = makeCharts(status);
      chartsFor = layout;
      fill(holder, charts.map((each) => each.element));
    }
    shown ??= fittingWindow(status.model);
    if (performance.now() - readAt > REREAD_MS) {
      data = await loop.read("trend");
      readAt = performance.now();
    } else {
      const fresh = await loop.read("trend", { since: data.time.at(-1) ?? 0 });
      for (const key in data) data[key].push(...fresh[key]);
    }
    draw();
  }

  function draw() {
    windows.press(shown);
    if (!data) return;
    const from = Math.max(data.time[0], data.time.at(-1) - shown);
    charts[0].draw([data.time, data.prediction, data.setpoint, data.pv], from);
    charts[1].draw([data.time, data.mv, data.disturbance], from);
  }

  function close() {
    for (const each of charts.splice(0)) each.close();
  }

  return { element, show, close };
}

/** Long enough to see a few whole responses of this plant. */
function fittingWindow(model) {
  if (!model) return Infinity;
  const response = model.time_constants.reduce((sum, lag) => sum + lag, model.dead_time);
  return WINDOWS.find(([seconds]) => seconds >= Math.max(300, 10 * response))[0];
}

function makeCharts({ unit, mv_unit: mvUnit, pv_range: pvRange, mv_range: mvRange }) {
  const common = { wallClock: true, sync: "trend" };
  return [
    chart({
      ...common,
      height: 250,
      emptyRange: pvRange,
      leastSpan: 0.02 * (pvRange[1] - pvRange[0]),
      series: [
        { label: "Predicted PV", pen: PENS.soft, unit },
        { label: "Set point", pen: PENS.dashed, unit, stepped: true },
        { label: "PV", pen: PENS.strong, unit },
      ],
    }),
    chart({
      ...common,
      height: 150,
      emptyRange: mvRange,
      leastSpan: 0.05 * (mvRange[1] - mvRange[0]),
      series: [
        { label: "MV", pen: PENS.strong, unit: mvUnit, stepped: true },
        { label: "Disturbance estimate, right axis", pen: PENS.dotted, unit: mvUnit, right: true },
      ],
    }),
  ];
}
