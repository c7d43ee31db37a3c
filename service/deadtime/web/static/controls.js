// The faceplate proper: PV, set point, MV and mode, and the means to change them.

import { markBadges, mvIsOld } from "./badges.js";
import { gauge, h, panel, redraw, segments, setText } from "./dom.js";
import { entry } from "./entry.js";
import { duration, reading } from "./format.js";

export function controlsPanel(loop) {
  const [pv, setpoint, mv] = ["PV", "Set point", "MV"].map(readout);
  const [pvGauge, mvGauge] = [scale(), scale()];
  const setpointEntry = entry(loop, "setpoint", "set point");
  const mvEntry = entry(loop, "mv", "output");
  const ramp = rampProgress();
  const modes = segments("Mode", [["manual", "Manual"], ["auto", "Auto"]], (mode) =>
    loop.command("PUT", "mode", { mode }));
  const modeNote = h("p.quiet.mode-note");
  const element = panel("Control", null,
    h("div.signal.main", pv.element, pvGauge.element),
    h("div.signal", setpoint.element, ramp.element, setpointEntry.element),
    h("div.signal", mv.element, mvGauge.element, mvEntry.element),
    h("div.signal", loop.commands(modes.element), modeNote));
  element.classList.add("controls");

  function show(status) {
    const { unit, mv_unit: mvUnit, mode, target_mode: target } = status;
    pv.show(status.pv, status.pv_range, unit, markBadges(status.marks, "pv"));
    const limit = status.alarm_list.find(({ code, active }) => active && code in status.alarm_limits);
    pv.value.dataset.priority = limit?.priority ?? "";
    pv.value.classList.toggle("bad", status.pv === null);
    if (status.pv === null) setText(pv.value, "Bad");
    setpoint.show(status.setpoint, status.pv_range, unit);
    mv.show(status.mv, status.mv_range, mvUnit, markBadges(status.marks, "mv"));
    mv.value.classList.toggle("old", status.mv !== null && mvIsOld(status.alarms));
    pvGauge.show(status.pv, status.pv_range, status.setpoint, status.alarm_limits);
    ramp.show(status);
    mvGauge.show(status.mv, status.mv_range);

    const inTrack = mode === "track" && !status.output_to && "PLC in control";
    const fromOuter = status.driven_by && `Set by ${status.driven_by}`;
    const fromPlc = status.setpoint_source === "plc" && "Set at the PLC";
    setpointEntry.show({
      value: status.setpoint,
      span: status.pv_range,
      limits: status.setpoint_range,
      unit,
      closedBecause: fromPlc || fromOuter || inTrack,
    });
    const isOpen = mode === "track" && !inTrack && `Follows ${status.output_to}`;
    // With a failed instrument the operator must still be able to move the valve.
    const byHand = target === "manual" && (mode === "manual" || mode === "hold");
    mvEntry.show({
      value: status.mv,
      span: status.mv_range,
      limits: status.mv_range,
      unit: mvUnit,
      scan: status.scan,
      closedBecause: inTrack || isOpen || (!byHand && "Only in manual"),
    });

    modes.press(mode === "hold" || isOpen ? target : mode);
    modes.buttons.get("manual").disabled = Boolean(inTrack);
    modes.buttons.get("auto").disabled =
      target !== "auto" && (mode !== "manual" || !status.controller);
    setText(modeNote, explainMode(status));
  }

  return { element, show };
}

function explainMode({ mode, target_mode: target, controller, output_to: inner }) {
  if (mode === "hold") return `The MV is held. The loop returns to ${target}.`;
  if (mode === "autotune") return `A test is running. The loop returns to ${target}.`;
  if (mode === "track" && inner) return `The loop returns to ${target} when ${inner} is in auto.`;
  if (mode === "track") return "The loop returns in manual when the PLC hands back.";
  return controller ? "" : "Auto needs a tuning: run an autotune.";
}

function readout(label) {
  const value = h("span.value.live", { role: "status", "aria-live": "off", "aria-label": label });
  const unit = h("span.unit");
  const marks = h("span.marks.live");
  return {
    element: h("div.readout", h("span.label", label), marks, value, unit),
    value,
    show(number, span, unitText, badges = []) {
      redraw(marks, badges.map((badge) => badge.textContent), () => badges);
      setText(value, reading(number, span));
      setText(unit, unitText);
    },
  };
}

/** It keeps its place on every loop that ramps, so that the controls below never move. */
function rampProgress() {
  const text = h("p.quiet.live");
  const bar = h("progress", { max: 1, "aria-label": "Progress of the ramp" });
  const element = h("div.ramp", text, bar);
  let ramp = { to: null, distance: 0 };

  function show({ setpoint, working_setpoint: working, setpoint_rate: rate, mode, pv_range: span, unit }) {
    element.hidden = !rate;
    const left = mode === "auto" && working !== null ? Math.abs(setpoint - working) : 0;
    if (setpoint !== ramp.to || left > ramp.distance) ramp = { to: setpoint, distance: left };
    bar.classList.toggle("idle", !left);
    bar.value = left ? 1 - left / ramp.distance : 0;
    setText(text, left
      ? `Ramping: at ${reading(working, span, unit)}, ${duration(left / rate)} to go`
      : `Ramps at ${reading(60 * rate, span, unit)} a minute`);
  }

  return { element, show };
}

function scale() {
  const bar = gauge();
  const [low, high] = [h("span"), h("span")];
  return {
    element: h("div.scale", low, bar.element, high),
    show(value, span, ...marks) {
      bar.show(value, span, ...marks);
      setText(low, String(span[0]));
      setText(high, String(span[1]));
    },
  };
}
