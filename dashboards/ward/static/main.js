// Chooses the view from the address, and keeps it up to date.

import { renderAccount } from "./account.js";
import { onClick } from "./actions.js";
import { announceLoginEnded } from "./alarm.js";
import { alertFiguresView } from "./alert_figures.js";
import { board, pollBoard } from "./board.js";
import { devicesView } from "./devices.js";
import { byId } from "./dom.js";
import { handoverView } from "./handover.js";
import { residentView } from "./resident.js";
import { leaveForLogin, request, untilChangesEnd } from "./service.js";
import { noteFailure, noteHealth, noteUpdate, renderStatus } from "./status.js";
import { wardView } from "./ward.js";

// Polling needs no open connection, so it survives proxies, restarts and a tablet's sleep.
const POLL_MS = 2000;
const HIDDEN_POLL_MS = 10000; // only the alarm and the tab's title are needed
const LOADING_POLL_MS = 600;

const VIEWS = [devicesView, handoverView, alertFiguresView];

let view;
let wardScroll = 0;
let timer;
let isPolling = false;
let wantsFresh = false;

async function poll() {
  if (isPolling) return;
  clearTimeout(timer);
  const fresh = wantsFresh;
  [isPolling, wantsFresh] = [true, false];
  const health = request("healthz", { accept: [503] }).then(noteHealth, () => noteHealth(null));
  const polled = pollBoard(fresh);
  const load = () => document.hidden || view.load?.(fresh);
  const results = await Promise.allSettled([polled, view.needsBoard ? polled.then(load) : load(), health]);
  const failed = results.find((result) => result.status === "rejected");
  if (failed?.reason.status === 401 && (await hasLoginEnded())) return announceLoginEnded().finally(leaveForLogin);
  try {
    renderAccount();
    view.render?.();
    if (failed) throw failed.reason;
    noteUpdate(view.clock?.());
  } catch (error) {
    noteFailure(error);
  }
  renderStatus();
  isPolling = false;
  const isLoading = !failed && [...board.rows.values()].some((row) => row.loading);
  const pause = document.hidden ? HIDDEN_POLL_MS : isLoading ? LOADING_POLL_MS : POLL_MS;
  timer = setTimeout(poll, wantsFresh ? 0 : pause);
}

// A change of password swaps the cookie, and a poll that overlaps it is refused.
async function hasLoginEnded() {
  await untilChangesEnd();
  return request("api/v1/session").then(() => false, (error) => error.status === 401);
}

function refresh() {
  wantsFresh = true;
  poll();
}

function route(event) {
  const resident = location.hash.match(/^#\/residents\/([\w-]+)\/([\w-]+)$/);
  if (view === wardView) wardScroll = scrollY;
  view = resident ? residentView : (VIEWS.find(({ name }) => location.hash === `#/${name}`) ?? wardView);
  for (const section of document.querySelector("main").children) {
    section.hidden = section.id !== view.name;
  }
  for (const link of document.querySelectorAll("nav a")) {
    link.setAttribute("aria-current", link.dataset.view === (view.tab ?? view.name) && "page");
  }
  view.open(...(resident?.slice(1) ?? []));
  view.render?.();
  if (event) byId(view.name).querySelector("h1").focus({ preventScroll: true });
  scrollTo(0, view === wardView ? wardScroll : 0);
  refresh();
}

function onKey(event) {
  const isTyping = event.target.closest("input, select, dialog");
  if (event.key === "/" && view === wardView && !isTyping) {
    event.preventDefault();
    byId("search").focus();
  }
}

history.scrollRestoration = "manual";
addEventListener("hashchange", route);
addEventListener("refresh", refresh);
addEventListener("click", onClick);
addEventListener("keydown", onKey);
document.addEventListener("visibilitychange", () => document.hidden || poll());
setInterval(renderStatus, 1000);
route();
