// The clock, and the banners that say when the page cannot be trusted.

import { board, openAlerts } from "./board.js";
import { byId, html, icon, patchChildren, setText } from "./dom.js";
import { explain } from "./problems.js";

const STALE_MS = 15000;
const LOGIN_WARNING_SECONDS = 15 * 60;

// The browser's clock may be wrong, but unlike performance.now it runs on while a tablet sleeps.
let updatedAt = Date.now();
let failures = 0;
let reason = "";
let shownClock = "";
let problems = {};

export function noteHealth(health) {
  problems = health?.problems ?? {};
}

export function noteUpdate(site) {
  const sites = site ? [site] : Object.values(board.sites);
  const { clock, zone } = sites[0] ?? board.default_site;
  const zonesDiffer = sites.some((other) => other.zone !== zone);
  // UTC is the default, so it probably means that the home's zone was never set.
  shownClock = zonesDiffer || zone === "UTC" ? `${clock} ${zone}` : clock;
  byId("clock").title = `Local time of the site: ${zone}`;
  [updatedAt, failures, reason] = [Date.now(), 0, ""];
}

export function noteFailure(error) {
  failures += 1;
  reason = error.message;
}

function banner(kind, headline, text, details = []) {
  const forIt = html("details", {}, html("summary", {}, "For IT"), details.map((line) => html("p", {}, line)));
  return html(
    "div",
    { class: `banner ${kind}`, "data-key": headline },
    icon("open"),
    html("strong", {}, headline),
    ` ${text} `,
    details.length && forIt,
  );
}

function loginBanner() {
  const seconds = board.you?.seconds_left ?? Infinity;
  const when = `Your login ends in ${Math.max(1, Math.ceil(seconds / 60))} min.`;
  return seconds <= LOGIN_WARNING_SECONDS && banner("caution", when, "Log out and in again to carry on.");
}

export function renderStatus() {
  const isStale = failures >= 2 || Date.now() - updatedAt > STALE_MS;
  const from = shownClock && `What you see is from ${shownClock}. `;
  const banners = [
    isStale && banner("alarm", "This page is not updating.", from + reason),
    board.hides_alerts && banner("alarm", "There are more open alerts than fit here.", "Choose a site."),
    ...explain(problems).map(({ kind, headline, advice, details }) => banner(kind, headline, advice, details)),
    loginBanner(),
  ];
  patchChildren(byId("warnings"), banners);
  document.body.classList.toggle("stale", isStale);
  if (shownClock) setText(byId("clock"), isStale ? "Not live" : `Live · ${shownClock}`);
  const open = openAlerts().length;
  const title = `${isStale ? "Not updating · " : open ? `(${open}) ` : ""}Sleepward`;
  if (document.title !== title) document.title = title;
}
