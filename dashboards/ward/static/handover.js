// The handover: last night on one printable page, with the unusual first.

import { byId, html, icon } from "./dom.js";
import { noteButton, noteLine } from "./notes.js";
import { nameOf, residentLink } from "./service.js";
import { sayDay, sayMinutes, sayMoment, siteReportView } from "./site_report.js";

const QUIET_GROUPS = {
  not_measured: "Not measured",
  unfinished: "Nothing unusual so far",
  no_baseline: "No usual night to compare with yet",
  usual: "As usual",
  away: "Away",
};
const TASKS = {
  charge: "Charge it",
  silent: "It is silent: check it",
  clock_wrong: "Set its clock",
  off_wrist: "It seems to be off the wrist",
  no_device: "Give them a device",
};
const STATES = { open: "Still open", acknowledged: "Not ended yet", snoozed: "Snoozed", resolved: "Ended" };

function sayWho(who) {
  const [, kind, name] = who.match(/^(?:(\w+):)?(.*)$/s);
  return { open: "", token: `the program ${name}`, cli: `${name} (command line)` }[kind] ?? name;
}

function who(site, resident) {
  if (!resident) return html("div", { class: "who" }, html("b", {}, "The whole site"));
  const where = [resident.room && `Room ${resident.room}`, resident.unit].filter(Boolean).join(" · ");
  const link = html("a", { href: residentLink(site, resident.id) }, nameOf(resident));
  return html("div", { class: "who typed" }, link, html("small", {}, where));
}

function card(key, title, items, ifNone) {
  const heading = html("h2", {}, `${title}${items.length ? ` (${items.length})` : ""}`);
  const body = items.length ? html("ul", { class: "entries" }, items) : html("p", { class: "quiet" }, ifNone);
  return (items.length || ifNone) && html("section", { class: `card ${key}`, "data-key": key }, heading, body);
}

function nightItem(site, night) {
  const reasons = night.reasons.map((reason) => html("b", { class: "reason" }, reason));
  const summary = html("span", { class: reasons.length > 0 && "quiet" }, night.summary);
  return html("li", { "data-key": night.id }, who(site, night), html("p", {}, reasons, summary));
}

function answerOf({ first_answer: answer, from_history }) {
  if (!answer) return from_history ? "Found in old data, so nobody was told" : "Nobody answered";
  const name = sayWho(answer.who);
  const when = from_history ? sayMoment(answer.at) : `after ${sayMinutes(answer.after_minutes)}`;
  return `Answered ${name && `by ${name} `}${when}`;
}

function alertItem(site, alert) {
  const facts = [
    `Raised ${sayMoment(alert.raised_at)}`,
    alert.escalated_to.length && `Escalated to ${alert.escalated_to.join(", ")}`,
    answerOf(alert),
    alert.withdrawn ? "Withdrawn" : STATES[alert.state],
  ];
  const about = alert.resident ? nameOf(alert.resident) : "The whole site";
  return html(
    "li",
    { class: `${alert.state} ${alert.severity}`, "data-key": alert.id, "data-about": about },
    who(site, alert.resident),
    html(
      "p",
      { id: `alert-${alert.id}` },
      alert.state === "open" && icon("open"),
      alert.severity === "urgent" && html("b", { class: "severity" }, "Urgent "),
      html("span", { class: "message" }, alert.latest_message),
      html("small", {}, facts.filter(Boolean).join(" · ")),
      alert.notes.map((note) => noteLine({ ...note, at: sayMoment(note.time), who: sayWho(note.who) })),
    ),
    noteButton(alert.id),
  );
}

function deviceItem(site, { resident, device, battery_percent: battery, tasks }) {
  const facts = [device && `Device ${device}`, battery != null && `battery ${Math.round(battery)}%`];
  const todo = tasks.map((task) => `${TASKS[task]}. `);
  const text = html("p", {}, todo, html("span", { class: "quiet" }, facts.filter(Boolean).join(", ")));
  return html("li", { "data-key": resident.id }, who(site, resident), text);
}

function eventItem(site, { id, at, label, resident }) {
  const when = html("small", {}, at.includes("T") ? sayMoment(at) : sayDay(at));
  return html("li", { "data-key": id }, who(site, resident), html("p", { class: "typed" }, label, when));
}

function draw({ site, night, since, until, residents, alerts, events, devices }) {
  const nights = (status) => residents.filter((one) => one.status === status).map((one) => nightItem(site, one));
  const groups = Object.entries(QUIET_GROUPS).map(([status, title]) => card(status, title, nights(status)));
  return [
    `Night of ${sayDay(night)} ${night.slice(0, 4)} · alerts from ${since.slice(11, 16)} to ${sayMoment(until)}`,
    [
      card("unusual", "Unusual nights", nights("unusual"), "None among those measured."),
      card("alerts", "Alerts", alerts.map((alert) => alertItem(site, alert)), "None."),
      card("recent-events", "Events of the past week", events.map((event) => eventItem(site, event))),
      groups[0],
      devices && card("devices", "Devices to charge or check", devices.map((one) => deviceItem(site, one)), "None."),
      ...groups.slice(1),
    ],
  ];
}

// Until someone chooses a night, a screen that is left on follows the newest.
let chosen = "";
byId("night").addEventListener("change", ({ target }) => (chosen = target.value));

const view = siteReportView("handover", () => ({ night: chosen }), (report) => {
  if (!chosen && document.activeElement !== byId("night")) byId("night").value = report.night;
  return draw(report);
});

export const handoverView = {
  ...view,
  open() {
    chosen = "";
    view.open();
  },
};
