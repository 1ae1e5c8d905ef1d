// Notes and outcomes on an alert.

import { ask } from "./dialog.js";
import { byId, html, setText } from "./dom.js";
import { api } from "./service.js";

const choices = byId("note-dialog").querySelectorAll("option:not([value=''])");
const OUTCOMES = Object.fromEntries([...choices].map((option) => [option.value, option.text]));

/** `at` and `who` are in the page's words already. */
export function noteLine({ at, who, note, outcome }) {
  return html(
    "span",
    { class: "staff-note" },
    outcome && html("b", {}, `${OUTCOMES[outcome] ?? outcome}. `),
    note && html("bdi", { class: "typed" }, note),
    " ",
    html("small", {}, [who, at].filter(Boolean).join(", ")),
  );
}

export const noteButton = (id) =>
  html("button", { type: "button", "data-action": "note", "aria-describedby": `alert-${id}` }, "Add note");

/** Whoever writes about an open alert has seen it, so that acknowledges it as well. */
export function addNote(button) {
  const item = button.closest("[data-about]");
  const { key, about } = item.dataset;
  const isOpen = item.classList.contains("open");
  const post = (action, body, accept) => api(`alerts/${key}/${action}`, { method: "POST", body, accept });
  setText(byId("note-dialog").querySelector(".primary"), isOpen ? "Save and acknowledge" : "Save");
  ask("note", `${about}: ${item.querySelector(".message").textContent}`, async ({ note, outcome }) => {
    const body = { note: note.value, outcome: outcome.value };
    // An alert that has ended meanwhile cannot be acknowledged, but still takes the note.
    const acknowledged = isOpen && (await post("acknowledge", body, [409]));
    if (!acknowledged?.id) await post("notes", body);
    return `${about}: ${note.value.trim() || outcome.value ? "note saved" : "alert acknowledged"}.`;
  });
}
