// All loops, alarms first. The daemon sorts, filters and pages, so the number of loops does not matter.

import { read } from "./api.js";
import { alarmBadges, loopLink, markBadges, modeBadge, mvIsOld } from "./badges.js";
import { button, fill, gauge, h, redraw, segments, setText } from "./dom.js";
import { capital, reading, when } from "./format.js";
import { FIGURES } from "./shift.js";

const PAGE = 50;
const GROUPS = ["all", "alarm", "auto", "manual", "autotune", "track", "hold"];
const TEST_NOTES = { running: "Autotune running", ready: "Proposal waits", failed: "Autotune failed" };

export function overviewPage(options, poll) {
  const query = {
    show: GROUPS.includes(options.get("show")) ? options.get("show") : "all",
    search: (options.get("search") ?? "").slice(0, 200),
    offset: Math.max(0, parseInt(options.get("offset")) || 0),
    view: options.get("view") === "shift" ? "shift" : "now",
    sort: FIGURES.find(({ key }) => key === options.get("sort"))?.key ?? "",
  };
  let rows = new Map();
  let viewShown = null;

  const groups = segments("Show", GROUPS.map((group) => [group, capital(group)]), (show) =>
    change({ show, offset: 0 }));
  groups.element.classList.add("groups");
  const views = segments("View", [["now", "Now"], ["shift", "This shift"]], (view) =>
    change({ view, sort: "", offset: 0 }));
  const search = h("input", {
    type: "search",
    placeholder: "Find a loop or device  ( / )",
    "aria-label": "Find a loop",
    maxlength: 200,
    value: query.search,
    oninput: () => change({ search: search.value.trim(), offset: 0 }),
  });
  const head = h("tr");
  const body = h("tbody");
  const extent = h("span.quiet");
  const previous = button("Previous", () => change({ offset: Math.max(0, query.offset - PAGE) }));
  const next = button("Next", () => change({ offset: query.offset + PAGE }));
  const sorters = new Map(FIGURES.map(({ key, label, about }) => [key, heading(
    button([h("span", label), about && h("small", about)], () =>
      change({ sort: query.sort === key ? "" : key, offset: 0 })), ".number")]));
  const headings = {
    now: [
      heading("PV", ".number"), heading("", ".bar"), heading("Set point", ".number"),
      heading("MV", ".number"), heading("", ".bar"), heading("Alarms"),
    ],
    shift: [...sorters.values()],
  };
  const element = h("section.panel.overview", { "aria-label": "Loops" },
    h("div.toolbar", views.element, groups.element, search),
    h("div.scroll", h("table", h("thead", head), body)),
    h("div.pager", extent, previous, next));

  function change(changes) {
    Object.assign(query, changes);
    // Kept in the address, so that Back from a loop returns to the same list.
    history.replaceState(null, "", `#/?${new URLSearchParams(query)}`);
    poll();
  }

  async function refresh() {
    const { view, sort, ...filter } = query;
    const { counts, matching, loops } = await read("overview", { ...filter, ...(sort && { sort }), limit: PAGE });
    showHeadings(view, sort);
    if (query.offset && query.offset >= matching) change({ offset: 0 });
    groups.press(query.show);
    for (const [group, each] of groups.buttons) {
      const count = counts[group].toLocaleString("en-US");
      redraw(each, count, () => [capital(group), " ", h("b", count)]);
    }
    rows = new Map(loops.map((loop) => [loop.name, rows.get(loop.name) ?? loopRow(loop.name, view)]));
    for (const loop of loops) rows.get(loop.name).show(loop);
    arrange([...rows.values()].map((row) => row.element));
    const last = query.offset + loops.length;
    const total = matching.toLocaleString("en-US");
    const since = view === "shift" && loops.length ? `, since ${when(loops[0].shift.since)}` : "";
    setText(extent, matching ? `${query.offset + 1} to ${last} of ${total}${since}` : "No loop matches.");
    previous.hidden = next.hidden = matching <= PAGE;
    previous.disabled = query.offset === 0;
    next.disabled = last >= matching;
  }

  function showHeadings(view, sort) {
    if (view !== viewShown) {
      [viewShown, rows] = [view, new Map()];
      views.press(view);
      element.classList.toggle("of-shift", view === "shift");
      fill(head, heading("Loop"), heading("Mode"), headings[view]);
    }
    // The worst comes first, and of time in auto that is the least.
    for (const [key, each] of sorters) {
      each.ariaSort = key !== sort ? null : key === "auto" ? "ascending" : "descending";
    }
  }

  function arrange(wanted) {
    if (wanted.length === body.children.length && wanted.every((r, i) => body.children[i] === r)) {
      return;
    }
    const focused = document.activeElement;
    body.replaceChildren(...wanted);
    if (body.contains(focused)) focused.focus({ preventScroll: true });
  }

  function onKey(event) {
    if (document.querySelector("dialog")) return;
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const stops = [search, ...body.querySelectorAll("a")];
    const place = stops.indexOf(event.target);
    if (event.key === "/" && event.target !== search) search.focus();
    else if (step && place >= 0) stops[place + step]?.focus();
    else return;
    event.preventDefault();
  }

  addEventListener("keydown", onKey);
  return { element, title: "Loops", refresh, close: () => removeEventListener("keydown", onKey) };
}

function heading(content, kind = "") {
  return h(`th${kind}`, { scope: "col" }, content);
}

function loopRow(name, view) {
  const link = loopLink(name);
  const about = h("span.quiet");
  const mode = h("td.live");
  const cells = view === "shift" ? shiftCells() : presentCells();
  const element = h("tr", { onclick: (event) => event.target === link || link.click() },
    h("th.name", { scope: "row" }, link, about), mode, cells.elements);

  function show(loop) {
    setText(about, loop.description || loop.device);
    redraw(mode, loop.mode, () => modeBadge(loop.mode));
    cells.show(loop);
  }

  return { element, show };
}

function shiftCells() {
  const elements = FIGURES.map(() => h("td.number.live"));
  const show = (loop) => FIGURES.forEach(({ main, detail }, i) => {
    const texts = [main(loop), detail?.(loop)];
    redraw(elements[i], texts, () => [texts[0], texts[1] && h("small", texts[1])]);
  });
  return { elements, show };
}

function presentCells() {
  const alarms = h("td.alarms.live");
  const [pv, setpoint, mv] = [h("td.number.live"), h("td.number.live"), h("td.number.live")];
  const [pvGauge, mvGauge] = [gauge(), gauge()];
  const elements = [pv, h("td.bar", pvGauge.element), setpoint, mv, h("td.bar", mvGauge.element), alarms];

  function show(loop) {
    setText(pv, loop.pv === null ? "Bad" : reading(loop.pv, loop.pv_range, loop.unit));
    pv.classList.toggle("bad", loop.pv === null);
    setText(setpoint, reading(loop.setpoint, loop.pv_range, loop.unit));
    setText(mv, reading(loop.mv, loop.mv_range, loop.mv_unit));
    mv.classList.toggle("old", loop.mv !== null && mvIsOld(loop.alarms));
    pvGauge.show(loop.pv, loop.pv_range, loop.setpoint, loop.alarm_limits);
    mvGauge.show(loop.mv, loop.mv_range);
    const note = loop.mode !== "autotune" && TEST_NOTES[loop.autotune];
    redraw(alarms, [loop.alarm_list, loop.marks, note], () =>
      [alarmBadges(loop.alarm_list), markBadges(loop.marks), note && h("span.note", note)]);
  }

  return { elements, show };
}
