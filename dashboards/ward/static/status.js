// The clock, and the banners that say when the page cannot be trusted.

import { board, openAlerts } from "./board.js";
import { byId, html, icon, patchChildren, setText } from "./dom.js";

const STALE_MS = 15000;
const VITAL = {
  broker: "Sleepward is not receiving data from the wearables.",
  journal: "Sleepward cannot store new data.",
};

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
  const sites = board.sites[site] ? [board.sites[site]] : Object.values(board.sites);
  const { clock, zone } = sites[0] ?? board.default_site;
  const zonesDiffer = sites.some((other) => other.zone !== zone);
  // UTC is what a service has when nobody told it the home's zone.
  shownClock = zonesDiffer || zone === "UTC" ? `${clock} ${zone}` : clock;
  byId("clock").title = `Local time of the site: ${zone}`;
  [updatedAt, failures, reason] = [Date.now(), 0, ""];
}

export function noteFailure(error) {
  failures += 1;
  reason = error.message;
}

const banner = (key, kind, headline, text) =>
  html("p", { class: `banner ${kind}`, "data-key": key }, icon("open"), html("strong", {}, headline), " ", text);

export function renderStatus() {
  const isStale = failures >= 2 || Date.now() - updatedAt > STALE_MS;
  const from = shownClock && `What you see is from ${shownClock}. `;
  const banners = Object.entries(problems).map(([part, problem]) => {
    const headline = VITAL[part] ?? "Monitoring works, but a part of Sleepward does not.";
    return banner(part, VITAL[part] ? "alarm" : "caution", headline, `Tell IT: “${part}: ${problem}”.`);
  });
  if (isStale) banners.unshift(banner("stale", "alarm", "This page is not updating.", from + reason));
  patchChildren(byId("warnings"), banners);
  document.body.classList.toggle("stale", isStale);
  if (shownClock) setText(byId("clock"), isStale ? "Not live" : `Live · ${shownClock}`);
  const open = openAlerts().length;
  const title = `${isStale ? "Not updating · " : open ? `(${open}) ` : ""}Sleepward`;
  if (document.title !== title) document.title = title;
}
