// Enrolling from a spreadsheet. Choosing the file shows a dry run.

import { ask } from "./dialog.js";
import { byId, html, setText } from "./dom.js";
import { api } from "./service.js";

const MAX_BYTES = 47 * 1024; // in Base64, what a request may hold

async function send({ site, file }, isDryRun) {
  if (file.files[0].size > MAX_BYTES) {
    throw new Error(`The page takes up to ${MAX_BYTES / 1024} KiB. Save it as CSV, or use the command line.`);
  }
  const bytes = await file.files[0].arrayBuffer().catch(() => {
    throw new Error("The file has changed. Choose it again.");
  });
  const body = { base64: btoa(String.fromCharCode(...new Uint8Array(bytes))) };
  return api(`sites/${site.value}/roster`, { method: "POST", query: { dry_run: isDryRun }, body });
}

function preview({ summary, rows, notes, warnings }) {
  const columns = { action: "", id: "Id", display_name: "Name", room: "Room", unit: "Unit", device: "Device" };
  const line = (tag, cells) => html("tr", {}, cells.map((text) => html(tag, {}, text)));
  const body = rows.map((row) => line("td", Object.keys(columns).map((name) => row[name])));
  const table = html("table", {}, html("thead", {}, line("th", Object.values(columns))), html("tbody", {}, body));
  return [
    html("p", {}, `${summary}. Nothing is saved yet.`),
    ...warnings.map((text) => html("p", { class: "caution-text typed" }, `Warning: ${text}`)),
    ...notes.map((text) => html("p", { class: "quiet typed" }, `Note: ${text}.`)),
    html("div", { class: "scrolls", tabindex: 0, role: "region", "aria-label": "Residents in the file" }, table),
  ];
}

export function enrolAll() {
  const site = byId("enrol-dialog").querySelector("form").elements.site.value;
  byId("enrol-dialog").close();
  let checked = null; // only what has been shown is saved
  const fields = ask("roster", null, async (fields) => {
    await checked;
    return `Saved: ${(await send(fields, false)).summary}.`;
  });
  const problem = fields.file.form.querySelector(".problem");
  function show(parts, fault = "") {
    byId("roster-preview").replaceChildren(...parts);
    setText(problem, fault);
  }
  show([]);
  fields.site.value = site;
  // Choosing the same file again, after mending it, must count as a change.
  fields.file.onclick = () => {
    fields.file.value = "";
    show([]);
  };
  fields.site.oninput = fields.file.onchange = () => {
    show([]);
    const mine = (checked = fields.file.form.checkValidity() ? send(fields, true) : null);
    mine?.then(
      (answer) => mine === checked && show(preview(answer)),
      (error) => mine === checked && show([], error.message),
    );
  };
}
