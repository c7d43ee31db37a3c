// The line under the header, with the most urgent alarm. Its height never changes.

import { acknowledgeButton, place } from "./alarm_list.js";
import { alarmBadge } from "./badges.js";
import { h, redraw } from "./dom.js";
import { capital, when } from "./format.js";

/** In the order of the daemon's list. The lowest is the most urgent. */
function urgency({ active, priority, acknowledged }) {
  return 100 * !active + 10 * ["high", "medium", "low"].indexOf(priority) + acknowledged;
}

/** `own` are the alarms of the loop `here`, if this is a loop's page. They win a tie. */
export function showAlarmLine(element, counts, { own = [], here, mayOperate }) {
  // The whole list may be a second older than the loop's own.
  const other = here && counts.first?.loop === here ? null : counts.first;
  const mine = own.find((each) => !each.shelved_until);
  const alarm = !mine || (other && urgency(other) < urgency(mine)) ? other : mine;
  element.className = alarm ? alarm.priority : "";
  redraw(element, [alarm, here, mayOperate, counts.shelved], () => alarm
    ? [
      h("span.what", alarmBadge(alarm), place(alarm, here)),
      h("span.text", { title: alarm.text },
        h("span.quiet", `${alarm.active ? "" : "Has cleared. "}${when(alarm.time)} `),
        `${capital(alarm.text)}.`),
      mayOperate && acknowledgeButton(alarm),
    ]
    : h("span.text.quiet", counts.shelved ? `No alarms, and ${counts.shelved} shelved` : "No alarms"));
}

export function showAlarmCount(element, { listed, unacknowledged, priority }) {
  element.hidden = !listed;
  element.className = `alarm ${priority}${unacknowledged ? " new" : ""}`;
  redraw(element, listed, () => listed.toLocaleString("en-US"));
}
