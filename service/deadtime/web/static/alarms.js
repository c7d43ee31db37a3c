// The page of all alarms, and the panels of one loop's alarms and journal.

import { alarmRows, alarmsOfLoop } from "./alarm_list.js";
import { read } from "./api.js";
import { button, h, panel, redraw, setText } from "./dom.js";
import { journalPanel } from "./journal.js";
import { soundChoice } from "./sound.js";

export function alarmsPage() {
  const [list, cut] = [h("fieldset.live"), h("p.quiet")];
  const journal = journalPanel(null, 50);
  const element = h("div.stack", panel("Alarms", soundChoice(), list, cut), journal.element);

  async function refresh(service) {
    const { matching, alarms } = await read("alarms");
    const mayOperate = service.you.may_operate;
    redraw(list, [alarms, mayOperate], () => alarmRows(alarms, { mayOperate }));
    setText(cut, matching > alarms.length ? `These are the ${alarms.length} most urgent of ${matching}.` : "");
    journal.show(alarms);
  }

  return { element, title: "Alarms", refresh, setStale: (stale) => { list.disabled = stale; } };
}

export function loopAlarmsPanel(loop) {
  const list = h("div.live");
  const all = button("Acknowledge all", () => loop.command("POST", "acknowledge"));

  function show({ alarm_list: listed }) {
    all.hidden = listed.filter((alarm) => !alarm.acknowledged).length < 2;
    redraw(list, listed, () => alarmRows(alarmsOfLoop(loop.name, listed), { here: loop.name, mayOperate: true }));
  }

  return { element: panel("Alarms", loop.commands(all), loop.commands(list)), show };
}

export function loopJournalPanel(loop) {
  const journal = journalPanel(loop.name, 10);
  return { element: journal.element, show: (status) => journal.show([status.mode, status.alarm_list]) };
}
