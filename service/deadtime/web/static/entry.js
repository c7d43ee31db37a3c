// Changes the set point or the MV: by typing a value, or by a nudge. A large change asks first.

import { ask } from "./dialogs.js";
import { button, h, setText } from "./dom.js";
import { figure, parseNumber, range, reading } from "./format.js";

// As shares of the signal's range. A slip of one digit is nearly always larger than the second.
const NUDGE = 0.01;
const LARGE = 0.1;
// For so long, a nudge starts from the value last sent, which the page may not show yet.
// An MV shows only after its scan, so that time is added while the old value is still shown.
const SENT_MS = 2000;

/** Nothing typed is sent until Enter or Set; Escape takes the typing back. */
export function entry(loop, part, noun) {
  const label = `New ${noun}`;
  const input = h("input", {
    type: "text",
    autocomplete: "off",
    "aria-label": label,
    onkeydown(event) {
      if (event.key === "Escape") input.value = "";
    },
  });
  const [down, up] = [-1, 1].map((sign) => button("", () => nudge(sign), ".nudge"));
  const send = h("button", { type: "submit" }, "Set");
  let shown = null;
  let sent = { value: null, at: -Infinity };
  let queue = Promise.resolve();

  function present() {
    const wait = SENT_MS + (shown.value === sent.shownThen ? 1000 * shown.scan : 0);
    return performance.now() - sent.at < wait ? sent.value : shown.value;
  }

  async function onsubmit(event) {
    event.preventDefault();
    const value = parseNumber(input.value);
    if (!Number.isFinite(value)) loop.refuse(`${label}: type a plain number, such as 12.5.`);
    else if (await change(value)) input.value = "";
  }

  /** One after another, so that three quick presses are three steps. One that fails drops those behind it. */
  function nudge(sign) {
    const before = queue;
    const own = before.then(async (taken) => {
      const [low, high] = shown.limits;
      const value = Number((present() + sign * stepOf(shown.span)).toPrecision(7));
      const goesOn = taken !== false && await change(Math.min(high, Math.max(low, value)));
      return queue === own ? undefined : goesOn;
    });
    queue = own;
  }

  async function change(value) {
    const { limits: [low, high], span, unit } = shown;
    const from = present();
    const isLarge = from === null || Math.abs(value - from) > LARGE * (span[1] - span[0]);
    // A value beyond the limits is not worth a question: the daemon refuses it.
    if (isLarge && low <= value && value <= high) {
      const text = h("p", `This is a large change, from `, h("b", reading(from, span, unit)),
        " to ", h("b", reading(value, span, unit)), ".");
      if (!(await ask(`Change the ${noun} of ${loop.name}?`, text, "Change"))) return false;
    }
    const taken = await loop.command("PUT", part, { value });
    sent = { value, shownThen: shown.value, at: taken ? performance.now() : -Infinity };
    return taken;
  }

  /** `span` is the signal's range, and `limits` those of what may be set. `scan` is in seconds. */
  function show({ value, span, limits, unit, closedBecause, scan = 0 }) {
    shown = { value, span, limits, unit, scan };
    input.disabled = send.disabled = Boolean(closedBecause);
    if (closedBecause) [input.value, sent.at] = ["", -Infinity];
    input.placeholder = closedBecause || range(limits, unit);
    // A tablet's decimal keypad may have no minus sign.
    input.inputMode = limits[0] < 0 ? "text" : "decimal";
    const step = stepOf(span);
    for (const [each, sign, verb, atEnd] of [[down, "−", "Lower", value <= limits[0]], [up, "+", "Raise", value >= limits[1]]]) {
      setText(each, `${sign}${figure(step)}`);
      each.ariaLabel = `${verb} the ${noun} by ${figure(step, unit)}`;
      each.disabled = Boolean(closedBecause) || value === null || atEnd;
    }
  }

  return { element: loop.commands(h("form.entry", { onsubmit }, down, up, input, send)), show };
}

/** The largest of 1, 2 and 5 times a power of ten that is no more than a nudge. */
function stepOf([low, high]) {
  const most = NUDGE * (high - low) * (1 + 1e-9);
  const power = 10 ** Math.floor(Math.log10(most));
  return power * [5, 2, 1].find((digit) => digit * power <= most);
}
