// The clock, and the banners that say when the page cannot be trusted.

import { isFaultSounding, updateAlarm } from "./alarm.js";
import { board } from "./board.js";
import { byId, html, icon, patchChildren, setText } from "./dom.js";
import { openAlerts } from "./filters.js";
import { explain } from "./problems.js";
import { soundState } from "./sound.js";

const STALE_MS = 15000;
const NOT_UPDATING = "This page is not updating.";
const IF_IT_LASTS = "If this lasts, check on residents in person, and tell IT. ";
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

const button = (action, text) => html("button", { type: "button", "data-action": action }, text);

function banner(kind, headline, text, details = [], ...buttons) {
  const forIt = html("details", {}, html("summary", {}, "For IT"), details.map((line) => html("p", {}, line)));
  return html(
    "div",
    { class: `banner ${kind}`, "data-key": headline },
    icon("open"),
    html("strong", {}, headline),
    ` ${text} `,
    details.length && forIt,
    buttons,
  );
}

function loginBanner() {
  const seconds = board.you?.seconds_left ?? Infinity;
  const when = `Your login ends in ${Math.max(1, Math.ceil(seconds / 60))} min.`;
  return seconds <= LOGIN_WARNING_SECONDS && banner("caution", when, "Log out and in again to carry on.");
}

function soundBanner(isAlarmOn) {
  const state = soundState();
  if (state === "muted") {
    return banner("caution", "This screen is muted.", "Urgent alerts make no sound.", [], button("toggleMute", "Turn sound on"));
  }
  const why = "The browser keeps it silent until someone touches the page.";
  return state === "blocked" && isAlarmOn && banner("caution", "The alarm cannot sound.", why, [], button("unblockSound", "Turn sound on"));
}

export function renderStatus() {
  const isStale = failures >= 2 || Date.now() - updatedAt > STALE_MS;
  const from = shownClock && `What you see is from ${shownClock}. `;
  const known = explain(problems);
  const fault = isStale ? NOT_UPDATING : known.find(({ kind }) => kind === "alarm")?.headline;
  const isAlarmOn = updateAlarm(fault);
  const silence = (headline) => headline === fault && isFaultSounding() && button("silenceFault", "Silence");
  const banners = [
    isStale && banner("alarm", NOT_UPDATING, from + IF_IT_LASTS + reason, [], silence(NOT_UPDATING)),
    board.hides_alerts && banner("alarm", "There are more open alerts than fit here.", "Choose a site."),
    ...known.map(({ kind, headline, advice, details }) => banner(kind, headline, advice, details, silence(headline))),
    soundBanner(isAlarmOn),
    loginBanner(),
  ];
  patchChildren(byId("warnings"), banners);
  document.body.classList.toggle("stale", isStale);
  if (shownClock) setText(byId("clock"), isStale ? "Not live" : `Live · ${shownClock}`);
  const open = openAlerts().length;
  const title = `${isStale ? "Not updating · " : open ? `(${open}) ` : ""}Sleepward${soundState() === "muted" ? " · Muted" : ""}`;
  if (document.title !== title) document.title = title;
}
