// The resident view. The service draws its plots and tables.

import { board } from "./board.js";
import { byId, html, patchChildren, setText } from "./dom.js";
import { noteButton, noteLine } from "./notes.js";
import { alertNotes, columnTitles, earlierMessages, residentRow } from "./row.js";
import { api, nameOf, residentPath } from "./service.js";

let shown = {}; // site, id, until, and the service's last answer
const heading = document.querySelector("#resident h1");

function open(site, id) {
  shown = { site, id };
  for (const part of ["resident-tools", "resident-about", "figures", "past-alerts"]) {
    byId(part).replaceChildren();
  }
  byId("period").hidden = true;
  setText(heading, board.rows.get(`${site}/${id}`)?.name ?? id);
}

const range = () => ({ days: byId("days").value, until: shown.until ?? "" });

async function load() {
  const asked = shown;
  let answer;
  try {
    answer = await api(`page/${residentPath(asked.site, asked.id)}`, {
      query: { ...range(), version: asked.answer?.version },
    });
  } catch (error) {
    if (![403, 404].includes(error.status)) throw error;
    if (asked !== shown) return;
    open(asked.site, asked.id);
    setText(byId("resident-about"), error.status === 404 ? "There is no such resident." : error.message);
    return;
  }
  if (asked !== shown) return;
  shown.answer = answer;
  if (answer.figures) {
    // The one place where markup is parsed: the service made it, and escaped every value.
    const template = document.createElement("template");
    template.innerHTML = answer.figures;
    patchChildren(byId("figures"), template.content.childNodes);
  }
}

function renderWho(resident) {
  const about = [
    resident.room && `Room ${resident.room}`,
    resident.unit,
    `Site ${resident.site}`,
    resident.device ? `Device ${resident.device}` : "No device",
    !resident.enrolled && "Not enrolled",
    resident.discharged_at && `Discharged ${resident.discharged_at.slice(0, 10)}`,
  ];
  setText(heading, nameOf(resident));
  setText(byId("resident-about"), about.filter(Boolean).join(" · "));
  const isHere = resident.enrolled && !resident.discharged_at;
  const button = (action, text) =>
    html("button", { type: "button", "data-key": action, "data-action": action }, text);
  patchChildren(byId("resident-tools"), [
    button("edit", isHere ? "Edit" : resident.enrolled ? "Enrol again" : "Enrol the wearer"),
    button("addEvent", "Record an event"),
    isHere && button("give", "Assign a device"),
    isHere && button("away", resident.away_since ? "Time away" : "Mark as away"),
    resident.away_since && button("back", "Mark as back"),
    isHere && button("discharge", "Discharge"),
  ]);
}

function renderPeriod(period) {
  byId("period").hidden = !period;
  if (!period) return;
  setText(byId("period-label"), period.label);
  byId("earlier").setAttribute("aria-disabled", !period.earlier);
  byId("later").setAttribute("aria-disabled", period.is_newest);
  const query = new URLSearchParams(Object.entries(range()).filter(([, value]) => value));
  byId("report").href = `api/v1/${residentPath(shown.site, shown.id)}/report?${query}`;
}

function pastAlerts(alerts) {
  const item = (alert) =>
    html(
      "li",
      { "data-key": alert.id, "data-about": heading.textContent },
      noteButton(alert.id),
      html("span", { class: "message", id: `alert-${alert.id}` }, alert.message),
      html("small", {}, alertNotes(alert)),
      earlierMessages(alert),
      alert.notes.map(noteLine),
    );
  const list = alerts.length ? html("ul", { class: "plain" }, alerts.map(item)) : "None.";
  return html("section", { class: "card" }, html("h2", {}, "Earlier alerts"), list);
}

function render() {
  const ward = shown.answer?.ward;
  const row = ward ? ward.rows[0] : board.rows.get(`${shown.site}/${shown.id}`);
  patchChildren(byId("resident-row"), row ? [columnTitles(), residentRow(row, true, ward)] : []);
  if (!shown.answer) return;
  const { resident, period, alerts } = shown.answer;
  renderWho(resident);
  renderPeriod(period);
  patchChildren(byId("past-alerts"), [pastAlerts(alerts.filter((a) => a.state === "resolved"))]);
}

function turnTo(until) {
  shown = { ...shown, until };
  dispatchEvent(new Event("refresh"));
}

byId("earlier").addEventListener("click", () => {
  if (shown.answer.period.earlier) turnTo(shown.answer.period.earlier);
});
byId("later").addEventListener("click", () => turnTo(shown.answer.period.later));
byId("days").addEventListener("change", () => turnTo(shown.until));

export const residentView = {
  name: "resident",
  open,
  load,
  render,
  site: () => shown.site,
  clock: () => shown.answer?.ward.default_site,
  resident: () => shown.answer.resident,
  today: () => shown.answer.today,
};
