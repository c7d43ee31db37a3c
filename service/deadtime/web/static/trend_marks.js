// Commands, alarms and tests on a trend's time axis.

import { read } from "./api.js";
import { alarmTitle } from "./badges.js";
import { h, redraw, setText } from "./dom.js";
import { brief, when, words } from "./format.js";

const MOST = 300;
// A test's start is looked for among so many events before the time shown.
const LOOK_BACK = 30;
// Marks that are closer than so many pixels become one, which a finger can hit.
const APART = 20;
const MOST_TOLD = 6;
// The most important mark of a cluster gives it its shape.
const KINDS = ["high", "medium", "low", "command", "mode"];

export async function readMarks(name, period) {
  const [commands, events, earlier] = await Promise.all([
    read("audit", { loop: name, limit: MOST, ...period }),
    read("events", { loop: name, limit: MOST, ...period }),
    read("events", { loop: name, limit: LOOK_BACK, until: period.since }),
  ]);
  const marks = [
    ...commands.map((entry) => ({ time: entry.time, kind: "command", text: commandText(entry) })),
    ...events.filter(({ kind }) => kind === "alarm").map(({ time, priority, code }) =>
      ({ time, kind: priority, text: `Alarm: ${alarmTitle(code)}` })),
    // A mode that somebody selected is among the commands.
    ...events.filter(({ kind, who }) => kind === "mode" && !who).map(({ time, code }) =>
      ({ time, kind: "mode", text: `Mode became ${code}` })),
  ].sort((a, b) => a.time - b.time);
  const isCut = events.length === MOST;
  const modes = [...events, ...(isCut ? [] : earlier)].filter(({ kind }) => kind === "mode").reverse();
  const tests = modes.flatMap(({ time, code }, i) =>
    code === "autotune" ? [[time, modes[i + 1]?.time ?? Infinity]] : []);
  return { marks, tests, isCut: isCut || commands.length === MOST };
}

function commandText({ action, new: value, who }) {
  const shown = value !== null && typeof value !== "object" ? `: ${brief(value)}` : "";
  return `${words(action)}${shown}, by ${who}`;
}

/** A row of marks above the charts. Pressing one tells, in `caption`, what it stands for. */
export function markLane(caption) {
  const element = h("div.lane", { role: "group", "aria-label": "Commands and alarms" });

  /** Gives the places of the marks, from 0 to 1. */
  function show(marks, [from, to]) {
    const clusters = [];
    const apart = (APART * (to - from)) / (element.clientWidth || 1);
    for (const mark of marks.filter(({ time }) => time >= from && time <= to)) {
      if (mark.time - clusters.at(-1)?.[0].time < apart) clusters.at(-1).push(mark);
      else clusters.push([mark]);
    }
    redraw(element, clusters, () => clusters.map(pin));
    const places = clusters.map(([{ time }]) => (time - from) / (to - from));
    places.forEach((place, i) => (element.children[i].style.left = `${100 * place}%`));
    return places;
  }

  function pin(cluster) {
    const kind = KINDS.find((each) => cluster.some((mark) => mark.kind === each));
    const told = cluster.slice(0, MOST_TOLD).map(({ time, text }) => `${when(time)} ${text}`);
    if (cluster.length > MOST_TOLD) told.push(`and ${cluster.length - MOST_TOLD} more; zoom in to see them`);
    const text = told.join("\n");
    return h("button.pin", { type: "button", "data-kind": kind, title: text, "aria-label": text,
      onclick: () => setText(caption, caption.textContent === text ? "" : text) },
    h("i"), cluster.length > 1 && h("small", cluster.length));
  }

  return { element, show };
}
