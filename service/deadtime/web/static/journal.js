// The journal of alarms and mode changes: of one loop, or of all.

import { tryRead } from "./api.js";
import { alarmBadge, alarmTitle, loopLink, modeBadge } from "./badges.js";
import { button, h, panel, redraw } from "./dom.js";
import { capital, dateTime, plural } from "./format.js";

const REREAD_MS = 5000;
const MOST = 1000;

export function journalPanel(loopName, atFirst) {
  const content = h("div");
  const more = button("Show more", () => {
    limit = Math.min(MOST, 4 * limit);
    show();
  });
  let limit = atFirst;
  let readAt = -Infinity;
  let readFor = null;

  /** It is read again at once when `news` differs from the last time. */
  async function show(news) {
    const key = JSON.stringify([news, limit]);
    if (key === readFor && performance.now() - readAt < REREAD_MS) return;
    [readAt, readFor] = [performance.now(), key];
    const { found: events, problem } = await tryRead("events", { loop: loopName ?? "", limit });
    if (key !== readFor) return;
    if (problem) {
      redraw(content, problem, () => h("p.problem", problem));
      return;
    }
    more.hidden = events.length < limit || limit === MOST;
    redraw(content, events, () => events.length
      ? h("ul.journal", events.map((event) => line(event, loopName)))
      : h("p.quiet", "Nothing has happened yet."));
  }

  // The page does not wait for it: a slow disk must not turn the controls off.
  return { element: panel("Journal", more, content), show: (news) => void show(news) };
}

function line(event, here) {
  const detail = [event.text && capital(event.text), event.who && `by ${event.who}`];
  return h("li",
    h("time.quiet", dateTime(event.time)),
    !here && h("span.where", where(event)),
    h("span.what", what(event)),
    h("span.text", detail.filter(Boolean).join(", ")));
}

function where({ loop, device, other_loops: others }) {
  if (others) return `${plural(others + 1, "loop")} of ${device}`;
  return loop ? loopLink(loop) : device ?? "The daemon";
}

function what(event) {
  if (event.kind === "mode") return modeBadge(event.code);
  if (event.kind === "alarm") return alarmBadge(event);
  return `${alarmTitle(event.code)} ${event.kind}`;
}
