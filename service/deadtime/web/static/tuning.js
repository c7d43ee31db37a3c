// The tuning in use, tunings side by side, and the history with roll-back.

import { warnings } from "./advice.js";
import { onDemand } from "./calculated.js";
import { ask } from "./dialogs.js";
import { button, h, panel, redraw, table } from "./dom.js";
import { exportView } from "./export.js";
import { brief, dateTime, figure, NOTHING, plural, words } from "./format.js";
import { speedsView } from "./speeds.js";

const IN_SECONDS = new Set(["ti", "td", "lead", "lag", "response_time", "reject_period"]);
const LABELS = {
  kp: "Gain Kp",
  ti: "Integral time",
  td: "Derivative time",
  max_sensitivity: "Ms limit",
  dead_time_tolerance: "Dead-time tolerance",
  fall_back: "Automatic fall-back",
  reject_ramp: "Ramp rejection",
  reject_period: "Rejected period",
};
const SOURCES = {
  controller: "Retune",
  rollback: "Roll-back",
  adaptation: "Learnt, accepted",
  fallback: "Automatic fall-back",
  undo: "Learning undone",
};
const HISTORY_MS = 15_000;

/** Columns of {model, controller, margins}, with a row for whatever any of them has. */
export function comparison(status, columns) {
  const described = columns.map(([, tuning]) => describe(tuning, status));
  const group = (title) => {
    const labels = [...new Set(described.flatMap((each) => Object.keys(each[title])))];
    return labels.length > 0 && h("table.facts",
      h("thead", h("tr", h("th", title), columns.map(([name]) => h("th", { scope: "col" }, name)))),
      h("tbody", labels.map((label) => h("tr",
        h("th", { scope: "row" }, label),
        described.map((each) => h("td", each[title][label] ?? NOTHING))))));
  };
  return h("div.comparison", ["Model", "Controller", "Margins"].map(group));
}

function describe({ model, controller, margins }, status) {
  return {
    Model: model ? modelFacts(model, status) : {},
    Controller: controllerFacts(controller ?? {}, status),
    Margins: margins ? marginFacts(margins) : {},
  };
}

export function modelFacts(model, { unit, mv_unit: mvUnit }) {
  const perSecond = model.integrating ? "/s" : "";
  const gainUnit = unit && mvUnit ? `${unit}${perSecond} per ${mvUnit}` : perSecond;
  return {
    Process: model.integrating ? "Integrating" : "Self-regulating",
    Gain: figure(model.gain, gainUnit),
    "Dead time": figure(model.dead_time, "s"),
    "Time constants": model.time_constants.map((lag) => figure(lag, "s")).join(", ") || "None",
    ...(model.damping && { Damping: figure(model.damping) }),
    ...(model.lead && { Lead: figure(model.lead, "s") }),
  };
}

function controllerFacts(settings, status, prefix = "") {
  const { unit, mv_unit: mvUnit } = status;
  const units = { kp: unit && mvUnit && `${mvUnit} per ${unit}`, frequency: "rad/s" };
  const facts = {};
  for (const [key, value] of Object.entries(settings)) {
    if (value === null || (value === false && key !== "fall_back")) continue;
    const label = LABELS[prefix + key] ?? words(prefix + key);
    if (key === "dead_time_tolerance") facts[label] = figure(100 * value, "%");
    else if (typeof value === "number") facts[label] = figure(value, IN_SECONDS.has(key) ? "s" : units[key]);
    else if (value.constructor === Object) Object.assign(facts, controllerFacts(value, status, `${key} `));
    else facts[label] = { true: "Yes", false: "No" }[value] ?? brief(value);
  }
  return facts;
}

function marginFacts(margins) {
  const limit = (value, unit) => (value === null ? "No limit" : figure(value, unit));
  return {
    "Sensitivity Ms": figure(margins.ms),
    "Gain margin": limit(margins.gain_factors[1], "×"),
    "Delay margin, longer": limit(margins.delay_rise, "s"),
    "Delay margin, shorter": limit(margins.delay_fall, "s"),
  };
}

/** Changes when the tuning does. A schedule's model is left out, since it moves with the loop. */
export function tuningKey({ schedule, model, controller }) {
  return schedule?.points.length
    ? [schedule.points, schedule.in_use, controller.speed]
    : [model, controller];
}

export function tuningPanel(loop) {
  const content = h("div");
  const speeds = onDemand("Compare slow, normal and fast", speedsView(loop, "tuning"));
  const takeAway = onDemand("Export", exportView(loop, "tuning"));
  const element = panel("Tuning in use", null, content, speeds.element, takeAway.element);
  return {
    element,
    show(status) {
      // A proposal has the tuning in use beside it.
      element.hidden = status.autotune.state === "ready";
      redraw(content, [status.model, status.controller, status.margins, status.warnings], () =>
        status.controller
          ? [warnings(status.warnings), comparison(status, [["", status]])]
          : h("p.quiet", "None yet. Run an autotune, or put a model in the config."));
      const key = status.controller && !element.hidden ? tuningKey(status) : null;
      speeds.show(status, status.model && key);
      takeAway.show(status, key);
    },
    close() {
      speeds.close();
      takeAway.close();
    },
  };
}

/** The facts by which a row of the history is compared with the one before it. */
function historyFacts(past, status) {
  const { Model: model, Controller: controller } = describe(past, status);
  if (!past.points) return { ...model, ...controller };
  const points = past.points.map((point) => {
    const facts = modelFacts(point.model, status);
    const text = `gain ${facts.Gain}, time constants ${facts["Time constants"]}, dead time ${facts["Dead time"]}`;
    return [`At ${figure(point.at)}`, text];
  });
  return { Schedule: plural(points.length, "point"), ...Object.fromEntries(points), ...controller };
}

function differences(past, before, status) {
  const now = historyFacts(past, status);
  if (!before) {
    const main = ["Schedule", "Gain", "Dead time", "Structure", "Speed"].filter((label) => label in now);
    return main.map((label) => `${label} ${now[label]}`).join(" · ");
  }
  const old = historyFacts(before, status);
  const changed = Object.keys({ ...now, ...old }).filter((label) => old[label] !== now[label]);
  const line = (label) =>
    h("li", h("span.quiet", `${label}: `), label in old && `${old[label]} → `, h("b", now[label] ?? "None"));
  return changed.length ? h("ul", changed.map(line)) : "No change in the figures shown";
}

export function historyPanel(loop) {
  const content = h("div.history");
  let status = null;
  let readFor = null;
  let readAt = 0;

  async function show(now) {
    status = now;
    const tuning = JSON.stringify([now.schedule?.points.length ? now.schedule.points : now.model, now.controller]);
    if (tuning === readFor && performance.now() - readAt < HISTORY_MS) return;
    const history = await loop.read("history");
    [readFor, readAt] = [tuning, performance.now()];
    redraw(content, history, () => history.length
      ? table(["Time", "By", "Source", "What changed", "Ms", ""], history.map(row))
      : h("p.quiet", "No tuning has been stored yet."));
  }

  function row(past, index, history) {
    return [
      dateTime(past.time),
      past.who,
      SOURCES[past.source] ?? words(past.source),
      differences(past, history[index + 1], status),
      figure(past.margins?.ms),
      past.in_use ? h("b", "In use") : button("Roll back…", () => rollBack(past)),
    ];
  }

  async function rollBack(past) {
    const text = [
      h("p", `The tuning of ${dateTime(past.time)} replaces the one in use. The MV does not jump.`),
      comparison(status, [["In use", status], ["After", past]]),
    ];
    if (await ask(`Roll back ${loop.name}?`, text, "Roll back")) {
      await loop.command("POST", "rollback", { id: past.id });
      readFor = null;
    }
  }

  return { element: panel("Tuning history", null, loop.tuningCommands(content)), show };
}
