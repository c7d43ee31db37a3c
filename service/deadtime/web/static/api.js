// Calls to the daemon. The token lives in this tab only, and is never put in a cookie or a URL.

const TOKEN_KEY = "deadtime.token";
const READ_SECONDS = 5;
// A roll-back may have to design the controller again.
const COMMAND_SECONDS = 60;
const FILE_SECONDS = 60;

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export class Silence extends Error {}

export function keepToken(token) {
  if (token) sessionStorage.setItem(TOKEN_KEY, token);
  else sessionStorage.removeItem(TOKEN_KEY);
}

export async function call(method, path, options) {
  const reply = await send(method, path, options);
  return reply.json().catch(noAnswer);
}

/** An answer that is a file, with the name that the daemon gives it. */
export async function readFile(path, query) {
  const reply = await send("GET", `${path}?${new URLSearchParams(query)}`, { seconds: FILE_SECONDS });
  const [, name] = reply.headers.get("content-disposition").match(/filename="(.*)"/);
  return { name, content: await reply.blob().catch(noAnswer) };
}

async function send(method, path, { body, token = sessionStorage.getItem(TOKEN_KEY), seconds } = {}) {
  const reply = await fetch(`api/v1/${path}`, {
    method,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(1000 * (seconds ?? (method === "GET" ? READ_SECONDS : COMMAND_SECONDS))),
  }).catch(noAnswer);
  if (!reply.ok) throw new Refusal(reply.status, (await reply.json().catch(noAnswer)).detail);
  return reply;
}

function noAnswer() {
  throw new Silence("the daemon does not answer");
}

export function read(path, query) {
  return call("GET", query ? `${path}?${new URLSearchParams(query)}` : path);
}

/** Resolves to {found}, or to {problem} as a sentence. For a panel whose failure must not stop its page. */
export async function tryRead(path, query) {
  try {
    return { found: await read(path, query) };
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof Silence)) throw error;
    return { problem: `This could not be read: ${error.message}.` };
  }
}

export function loopPath(name, part) {
  return `loops/${encodeURIComponent(name)}${part ? `/${part}` : ""}`;
}
