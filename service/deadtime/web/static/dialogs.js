// Questions that must be answered before anything else: confirmations and the token.

import { call, keepToken, Refusal } from "./api.js";
import { h, setText } from "./dom.js";

/**
 * Resolves to whether it was confirmed. `check` may give a reason, which keeps the dialog open.
 * Unless `content` asks for the focus, it starts on Cancel: a stray Enter confirms nothing.
 */
export function ask(title, content, action, check = async () => null) {
  const problem = h("p.problem", { role: "alert" });
  const form = h("form", { onsubmit: submit },
    h("h2", { id: "dialog-title" }, title),
    content,
    problem,
    h("div.actions",
      h("button", { type: "button", autofocus: true, onclick: () => dialog.close() }, "Cancel"),
      h("button.primary", { type: "submit" }, action)));
  const dialog = h("dialog", { "aria-labelledby": "dialog-title" }, form);

  async function submit(event) {
    event.preventDefault();
    const reason = await check();
    setText(problem, reason ?? "");
    if (!reason) dialog.close("confirmed");
  }

  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "confirmed");
    });
  });
}

export function signIn() {
  const input = h("input", { type: "password", autocomplete: "off", required: true, autofocus: true });
  const content = [
    h("p", "The token stays in this tab until you sign out or close it."),
    h("label.field", "Token", input),
  ];
  return ask("Sign in", content, "Sign in", async () => {
    const token = input.value.trim();
    const unknown = "The daemon does not know this token.";
    if (!/^[ -~]+$/.test(token)) return unknown;
    try {
      if ((await call("GET", "service", { token })).you.name === null) return unknown;
    } catch (error) {
      return error instanceof Refusal ? unknown : "The daemon does not answer.";
    }
    keepToken(token);
    return null;
  });
}
