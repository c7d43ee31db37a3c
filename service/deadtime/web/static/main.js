// Chooses the page, polls for it, and says at once when what it shows is no longer live.

import { keepToken, read, Refusal, Silence } from "./api.js";
import { signIn } from "./dialogs.js";
import { button, fill, h, redraw, setText } from "./dom.js";
import { capital, clock, plural, words } from "./format.js";
import { loopPage } from "./loop.js";
import { overviewPage } from "./overview.js";
import { servicePage } from "./service.js";

const POLL_MS = 1000;
const STALE_MS = 2500;

const main = document.querySelector("main");
const part = (id) => document.getElementById(id);

// A page is {element, title, refresh(service), close()}; refresh fetches and draws.
let page = null;
let you = null;
let heard = Date.now();
let trouble = null;
let timer = null;
let polling = false;
let pollAgain = false;

function open(next) {
  page?.close?.();
  page = next;
  fill(main, page.element);
  document.title = `${page.title} · deadtime`;
}

function route() {
  document.querySelector("dialog")?.close();
  const [path, query] = location.hash.slice(1).split("?");
  const options = new URLSearchParams(query);
  if (path === "/loop") open(loopPage(options.get("name") ?? "", poll));
  else if (path === "/service") open(servicePage());
  else open(overviewPage(options, poll));
  part("nav-loops").ariaCurrent = path === "/service" ? null : "page";
  part("nav-service").ariaCurrent = path === "/service" ? "page" : null;
  scrollTo(0, 0);
  poll();
}

function noticePage(title, text, action) {
  const element = h("section.panel.notice", h("h1", title), h("p", text), action);
  return { element, title, refresh() {}, notice: true };
}

async function poll() {
  clearTimeout(timer);
  pollAgain = polling;
  if (polling) return;
  polling = true;
  const polled = page;
  try {
    const service = await read("service");
    showService(service);
    await polled.refresh(service);
    trouble = service.alive ? null : "The daemon's scans are not running.";
    if (service.alive) heard = Date.now();
  } catch (error) {
    if (polled === page) fail(error);
  }
  polling = false;
  showFreshness();
  if (!document.hidden) timer = setTimeout(poll, pollAgain ? 0 : POLL_MS);
}

function fail(error) {
  if (!(error instanceof Refusal || error instanceof Silence)) {
    reportError(error);
    trouble = "The page has failed; load it again.";
    return;
  }
  if (![401, 404].includes(error.status)) {
    trouble = `${capital(error.message)}.`;
    return;
  }
  trouble = null;
  heard = Date.now();
  if (error.status === 404) {
    const back = h("a", { href: "#/" }, "All loops");
    open(noticePage("No such loop", "The daemon's config has no loop of this name.", back));
  } else if (!page.notice) {
    showService({ you: { name: null, role: null, tokens: true }, alarms: {}, loops_in_alarm: 0 });
    const enter = button("Enter a token", changeIdentity, ".primary");
    open(noticePage("Sign in", "This daemon shows its loops only to holders of a token.", enter));
  }
}

function showService(service) {
  you = service.you;
  part("identity").hidden = !you.tokens;
  setText(part("identity"), you.name ? `Sign out ${you.name} (${you.role})` : "Sign in");
  part("alarm-count").hidden = !service.loops_in_alarm;
  setText(part("alarm-count"), `${plural(service.loops_in_alarm, "loop")} in alarm`);
  redraw(part("service-alarms"), service.alarms, () =>
    Object.entries(service.alarms).map(([code, text]) =>
      h("p.banner", h("span.alarm", words(code)), h("span", text))));
}

function showFreshness() {
  const late = Date.now() - heard > STALE_MS ? "The daemon does not answer." : null;
  const reason = trouble ?? late;
  document.body.classList.toggle("stale", reason !== null);
  part("stale").hidden = reason === null;
  if (reason) setText(part("stale"), `Not live since ${clock(heard / 1000)}. ${reason}`);
  setText(part("clock"), reason ? "" : `Live ${clock(heard / 1000)}`);
  page.setStale?.(reason !== null);
}

async function changeIdentity() {
  if (you?.name) keepToken(null);
  else if (!(await signIn())) return;
  route();
}

part("identity").addEventListener("click", changeIdentity);
addEventListener("hashchange", route);
document.addEventListener("visibilitychange", poll);
setInterval(showFreshness, 250);
route();
