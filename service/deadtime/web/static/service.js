// The devices, and the log of commands.

import { tryRead } from "./api.js";
import { loopLink } from "./badges.js";
import { h, panel, redraw, table } from "./dom.js";
import { brief, dateTime, NOTHING, words } from "./format.js";

const AUDIT_MS = 5000;

export function servicePage() {
  const [devices, log, version] = [h("div.live"), h("div"), h("span.quiet")];
  let logRead = -Infinity;

  async function refresh(service) {
    version.textContent = `deadtime ${service.version}`;
    const downFirst = Object.entries(service.devices).sort(([, a], [, b]) => a.up - b.up);
    redraw(devices, downFirst, () => table(
      ["Device", "Link", "Scans", "Missed", "Link errors", "Last error"],
      downFirst.map(([name, device]) => [
        name,
        device.up ? "Up" : h("span.alarm", "Down"),
        ...[device.scans, device.missed, device.link_errors].map((n) => n.toLocaleString("en-US")),
        device.last_error ?? NOTHING,
      ])));
    if (performance.now() - logRead < AUDIT_MS) return;
    const { found: entries, problem } = await tryRead("audit");
    logRead = performance.now();
    if (problem) redraw(log, problem, () => h("p.problem", problem));
    else redraw(log, entries, () => entries.length ? auditTable(entries) : h("p.quiet", "None yet."));
  }

  const element = h("div.stack", panel("Devices", version, devices), panel("Commands", null, log));
  return { element, title: "Devices and log", refresh };
}

/** Of two tables, only what differs. */
function changes(before, after, label = "") {
  if (before?.constructor !== Object || after?.constructor !== Object) {
    return [`${label}${brief(before)} → ${brief(after)}`];
  }
  return Object.keys({ ...before, ...after })
    .filter((key) => JSON.stringify(before[key]) !== JSON.stringify(after[key]))
    .flatMap((key) => changes(before[key], after[key], `${words(key)}: `));
}

function auditTable(entries) {
  return table(
    ["Time", "Who", "Loop", "Command", "Change"],
    entries.map((entry) => [
      dateTime(entry.time),
      entry.who,
      entry.loop ? loopLink(entry.loop) : NOTHING,
      words(entry.action),
      changes(entry.old, entry.new).map((line) => h("div", line)),
    ]));
}
