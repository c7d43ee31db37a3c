// A loop's trend. It reads the time shown once, and while it is live asks only for what is new.

import { loopPath, readFile, Refusal, Silence } from "./api.js";
import { button, fill, h, panel, segments, setText } from "./dom.js";
import { download } from "./download.js";
import { capital, when } from "./format.js";
import { trendCharts } from "./trend_charts.js";
import { markLane, readMarks } from "./trend_marks.js";
import { steer, timeWindow, WEEK } from "./trend_window.js";

const SPANS = [
  [60, "1 min"], [300, "5 min"], [1800, "30 min"], [7200, "2 h"], [28800, "8 h"], [86400, "1 day"], [WEEK, "Week"],
];
const POINTS = 1200;
// This share of the span is read on each side too, so that a drag has something to show at once.
const MARGIN = 0.25;
// Reading it all again thins the old rows, so a page left open for weeks does not grow.
const REREAD_MS = 120_000;
const MARKS_MS = 15_000;
const SETTLE_MS = 150;
// With no new row for this long, or for three scans, the daemon may have been away or its clock set.
const SILENCE_MS = 5000;
const HELP = "Drag to move in time. Pinch, or turn the wheel with Ctrl, to zoom. Keys: arrows, +, − and End.";

export function trendPanel(loop) {
  let charts = [];
  let chartsFor = null;
  let data = null;
  let dataIsLive = true;
  let found = { marks: [], tests: [] };
  let [newest, scan, news] = [0, 0, null];
  let [heardAt, readAt, marksAt] = [-Infinity, -Infinity, -Infinity];
  // Counts the moves of the window, so that an answer for an earlier one is dropped.
  let moves = 0;
  let timer = null;

  const view = timeWindow(() => newest, () => {
    moves += 1;
    setText(caption, "");
    draw();
    clearTimeout(timer);
    timer = setTimeout(readWindow, SETTLE_MS);
  });
  const spans = segments("Time shown", SPANS, (seconds) => view.show(seconds));
  const tool = (sign, name, act) => h("button", { type: "button", title: name, "aria-label": name, onclick: act }, sign);
  const later = tool("▶", "Later", () => view.pan(0.5));
  const live = button("Live", view.live);
  const extent = h("span.extent.quiet");
  const caption = h("p.caption", { role: "status" });
  const problem = h("p.problem", { role: "alert" });
  const lane = markLane(caption);
  const holder = h("div");
  const canvas = h("div.canvas", { tabindex: 0, role: "group", "aria-label": `Charts. ${HELP}` }, lane.element, holder);
  const element = panel("Trend", spans.element,
    h("div.trend-tools",
      h("div.segments",
        tool("◀", "Earlier", () => view.pan(-0.5)), tool("−", "Zoom out", () => view.zoom(2)),
        tool("+", "Zoom in", () => view.zoom(0.5)), later),
      live, extent,
      h("button.csv", { type: "button", title: "Save the time shown as CSV", onclick: exportShown }, "CSV")),
    canvas, caption, problem,
    h("p.help.quiet", `Grey bands reach from the least to the greatest value of all scans. ${HELP}`));
  element.classList.add("trend");
  steer(canvas, () => charts[0].area, view);

  async function show(status) {
    const layout = JSON.stringify(["unit", "mv_unit", "pv_range", "mv_range", "alarm_limits"].map((key) => status[key]));
    if (layout !== chartsFor) {
      if (chartsFor === null) view.span = fittingSpan(status.model);
      closeCharts();
      [charts, chartsFor] = [trendCharts(status), layout];
      fill(holder, charts.map((each) => each.element));
    }
    scan = status.scan;
    const now = performance.now();
    // The past is not waited for: a slow disk must not make the page's values look stale.
    if (now - heardAt > Math.max(SILENCE_MS, 3000 * scan)) {
      heardAt = now;
      tell(findNewest);
    } else if (newest) {
      await readNewRows();
      const alarms = status.alarm_list.map(({ time }) => time);
      const setpoint = status.mode === "auto" && status.setpoint_source === "operator" && status.setpoint;
      const latest = JSON.stringify([status.mode, alarms, setpoint, status.mode === "manual" && status.mv]);
      if (dataIsLive && now - readAt > REREAD_MS) readWindow();
      else if (view.end === null && (latest !== news || now - marksAt > MARKS_MS)) tell(readTheMarks);
      news = latest;
    }
    draw();
  }

  /** The daemon's clock counts, which may differ from the browser's. */
  async function findNewest() {
    const all = await loop.read("trend");
    newest = all.time.at(-1) ?? 0;
    data ??= all;
    if (!newest) heardAt = -Infinity;
    else await readWindow();
  }

  async function readNewRows() {
    const extended = dataIsLive && data;
    const fresh = await loop.read("trend", { since: (extended && data.time.at(-1)) || newest });
    if (!fresh.time.length) return;
    [newest, heardAt] = [fresh.time.at(-1), performance.now()];
    if (extended === data) for (const key in data) data[key].push(...fresh[key]);
  }

  function period() {
    const [from, to] = view.ends();
    const margin = MARGIN * view.span + 2 * scan;
    return { since: from - margin, ...(to + margin < newest && { until: to + margin }) };
  }

  function readWindow() {
    readAt = performance.now();
    return tell(async () => {
      const [asked, wanted] = [moves, period()];
      const rows = await loop.read("trend", { ...wanted, points: POINTS });
      if (asked !== moves) return;
      [data, dataIsLive] = [rows, !wanted.until];
      draw();
      await readTheMarks();
    });
  }

  async function readTheMarks() {
    const asked = moves;
    marksAt = performance.now();
    const marks = await readMarks(loop.name, period());
    if (asked === moves) found = marks;
    draw();
  }

  function exportShown() {
    const [since, until] = view.ends();
    // A plain link could not carry the token.
    return tell(async () => {
      const { name, content } = await readFile(loopPath(loop.name, "trend.csv"), { since, until });
      download(name, "text/csv", content);
    }, "The trend was not exported");
  }

  async function tell(job, failure = "The past could not be read") {
    try {
      setText(problem, "");
      await job();
    } catch (error) {
      if (!(error instanceof Refusal || error instanceof Silence)) throw error;
      setText(problem, `${failure}. ${capital(error.message)}.`);
    }
  }

  function draw() {
    const isLive = view.end === null;
    spans.press(view.span);
    live.setAttribute("aria-pressed", isLive);
    setText(live, isLive ? "Live" : "Back to live");
    element.classList.toggle("past", !isLive);
    later.disabled = isLive;
    if (!data || !newest || !charts.length) return;
    const ends = view.ends();
    const cut = found.isCut ? " · only the newest marks" : "";
    setText(extent, `${when(ends[0])} to ${isLive ? "now" : when(ends[1])}${cut}`);
    // A command shows at once, although its row may be a scan away.
    const marks = found.marks.map((mark) => (isLive && mark.time > newest ? { ...mark, time: newest } : mark));
    const places = lane.show(marks, ends);
    for (const each of charts) each.draw(data, ends, found.tests, places);
  }

  function closeCharts() {
    for (const each of charts.splice(0)) each.close();
  }

  function close() {
    clearTimeout(timer);
    closeCharts();
  }

  return { element, show, close };
}

/** Long enough to see a few whole responses of this process. */
function fittingSpan(model) {
  if (!model) return 1800;
  const response = model.time_constants.reduce((sum, lag) => sum + lag, model.dead_time);
  return SPANS.find(([seconds]) => seconds >= Math.max(300, 10 * response))?.[0] ?? WEEK;
}
