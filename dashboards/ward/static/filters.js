// What the page is limited to. It is kept in the address, so that a bookmark brings it back.

import { board, chooseFilter, wanted } from "./board.js";
import { html, patchChildren } from "./dom.js";

const plain = (unit) => (unit ?? "").normalize("NFC").toLowerCase().trim().split(/\s+/).join(" ");

export const isAtSite = ({ site }) => !wanted.site || site === wanted.site;

export const isInUnit = (row) => isAtSite(row) && (!wanted.unit || plain(row.unit) === plain(wanted.unit));

const needsAnswer = (alert) => alert.state === "open" && alert.severity !== "notice";

/** An alert that belongs to no unit concerns every unit. */
export const concernsUs = (row) => isInUnit(row) || (isAtSite(row) && !row.unit && row.alerts.length > 0);

/** The open alerts of the chosen site and unit, each with whom it is about. */
export function openAlerts() {
  const about = (row) => (row.room ? `${row.name}, room ${row.room}` : row.name);
  const rows = [...board.rows.values()].filter((row) => row.alerts.length && concernsUs(row));
  return [
    ...board.site_alerts.filter(isAtSite).map((alert) => ({ ...alert, about: `Site ${alert.site}` })),
    ...rows.flatMap((row) => row.alerts.map((alert) => ({ ...alert, about: about(row) }))),
  ].filter(needsAnswer);
}

export const siteChoices = () => [...new Set([...board.site_choices, ...Object.keys(board.sites)])];

/** For a view that covers one site at a time. */
export const oneSite = () => wanted.site || siteChoices()[0];

function renderChoices(select, names, chosen, all) {
  // A bookmarked one stays a choice even while it has nobody.
  const values = [...new Set([...(all ? [""] : []), ...names, chosen])];
  patchChildren(select, values.map((name) => html("option", { value: name, "data-key": name }, name || all)));
  if (select.value !== chosen) select.value = chosen;
}

/** `site` is the one that the view shows, if it cannot show all. */
export function renderFilters(section, site) {
  const [sites, units] = ["site", "unit"].map((name) => section.querySelector(`select[name=${name}]`));
  const shown = site ?? wanted.site;
  const rows = [...board.rows.values()].filter((row) => !shown || row.site === shown);
  const names = [...new Set(rows.map((row) => row.unit).filter(Boolean))];
  renderChoices(sites, siteChoices(), shown, !site && "All sites");
  names.sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  renderChoices(units, names, names.find((name) => plain(name) === plain(wanted.unit)) ?? wanted.unit, "All units");
  sites.hidden = siteChoices().length < 2 && !wanted.site;
  units.hidden = !names.length && !wanted.unit;
}

document.querySelector("main").addEventListener("change", ({ target }) => {
  if (!target.matches("select.filter")) return;
  chooseFilter({ unit: "", [target.name]: target.value });
  dispatchEvent(new Event("refresh"));
});
