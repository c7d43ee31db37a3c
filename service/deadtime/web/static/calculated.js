// Results that the daemon calculates in a worker. They are asked for until they are there.

import { plainly } from "./advice.js";
import { Refusal, Silence } from "./api.js";
import { fill, h } from "./dom.js";

const ASK_AGAIN_MS = 500;

/** Only the newest request goes on. `progress` shows the wait, or why there is no result. */
export function calculation(loop, part, of) {
  const progress = h("p.quiet.waiting", { role: "status" });
  let newest = null;

  /** Resolves to null if it is refused, or if `stop` or a newer request has come since. */
  async function get() {
    const mine = (newest = {});
    fill(progress, "Calculating…");
    while (mine === newest) {
      try {
        const found = await loop.read(part, { of });
        if (mine !== newest) break;
        if (!("detail" in found)) {
          fill(progress);
          return found;
        }
      } catch (error) {
        if (!(error instanceof Refusal || error instanceof Silence)) throw error;
        if (error instanceof Refusal && error.status !== 429) {
          if (mine === newest) fill(progress, plainly(error.message));
          break;
        }
      }
      await new Promise((resume) => setTimeout(resume, ASK_AGAIN_MS));
    }
    return null;
  }

  return { progress, get, stop: () => { newest = null; } };
}

/** A section whose `view` loads only while it is open, and again when its `key` changes. */
export function onDemand(title, view) {
  const element = h("details.on-demand", { ontoggle: follow }, h("summary", title), view.element);
  let [status, wanted, loaded] = [null, null, null];

  function follow() {
    const key = element.open ? wanted : null;
    if (key === loaded) return;
    loaded = key;
    if (key === null) view.close();
    else view.load(status);
  }

  return {
    element,
    /** A null key hides it. */
    show(now, key) {
      [status, wanted] = [now, key && JSON.stringify(key)];
      element.hidden = wanted === null;
      follow();
    },
    close: view.close,
  };
}
