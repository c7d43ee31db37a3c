// Modes and alarms look the same on every page. Colour is kept for what is abnormal.

import { h } from "./dom.js";
import { capital, words } from "./format.js";

// The loop still controls with these; every other alarm means that it does not.
const ADVISORY = new Set(["retune", "fallback", "bad_disturbance", "starting"]);

export function modeBadge(mode) {
  return h(`span.mode.${mode}`, capital(mode));
}

export function alarmBadge(code) {
  return h(ADVISORY.has(code) ? "span.alarm.advisory" : "span.alarm", words(code));
}

/** With these alarms nothing is read from the PLC, so the MV shown is only the last one known. */
export function mvIsOld(alarms) {
  return alarms.includes("no_link") || alarms.includes("bad_mv");
}

export function loopLink(name) {
  return h("a", { href: `#/loop?${new URLSearchParams({ name })}` }, name);
}
