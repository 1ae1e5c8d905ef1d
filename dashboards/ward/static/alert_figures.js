// A manager's figures: alerts by kind, the time to answer, and the share of false alarms.

import { byId, html } from "./dom.js";
import { sayDay, sayMinutes, siteReportView } from "./site_report.js";

const TITLES = ["Kind", "Alerts", "Answered", "Median time to answer", "9 in 10 within", "Ended unanswered", "False alarms"];
const METHOD =
  "The time to answer runs from when staff were told until the first acknowledgement, snooze or end. " +
  "False alarms are a share of the alerts that were given an outcome. Alerts found in old data are left out.";

const sayKind = (kind) => kind[0].toUpperCase() + kind.slice(1).replaceAll("_", " ");

function tableRow(title, figures, isTotal = false) {
  const { false_alarms: count, with_outcome: judged, false_alarm_percent: percent } = figures;
  const cells = [
    figures.alerts,
    figures.answered,
    sayMinutes(figures.median_answer_minutes),
    sayMinutes(figures.p90_answer_minutes),
    figures.ended_unanswered,
    judged ? `${Math.round(percent)}% (${count} of ${judged})` : "–",
  ];
  return html(
    "tr",
    { class: isTotal && "total", "data-key": title },
    html("th", { scope: "row" }, title),
    cells.map((cell, place) => html("td", { "data-title": TITLES[place + 1] }, String(cell))),
  );
}

function draw({ since, until, all, urgent, kinds }) {
  const table = html(
    "table",
    { class: "numbers" },
    html("thead", {}, html("tr", {}, TITLES.map((title) => html("th", { scope: "col" }, title)))),
    html(
      "tbody",
      {},
      tableRow("All alerts", all, true),
      tableRow("Urgent alerts", urgent, true),
      kinds.map((figures) => tableRow(sayKind(figures.kind), figures)),
    ),
  );
  const content = all.alerts ? [table, html("p", { class: "note" }, METHOD)] : "No alerts in this period.";
  return [`${sayDay(since)} to ${sayDay(until)} ${until.slice(0, 4)}`, [html("div", { class: "card" }, content)]];
}

const query = () => ({ days: byId("figure-days").value });

export const alertFiguresView = { ...siteReportView("alert-figures", query, draw), tab: "handover" };
