// The ward view: everyone, with those who need attention first.

import { board, chooseFilter, wanted } from "./board.js";
import { arrange, byId, html, keepingPlace, patch, patchChildren, setText } from "./dom.js";
import { concernsUs, isAtSite, isInUnit, renderFilters } from "./filters.js";
import { alertItem, columnTitles, residentRow } from "./row.js";

const GROUPS = { attention: "Needs attention", watch: "Keep an eye on", others: "No alerts" };
// Rows keep their order under a moving pointer, or a press could land on someone else's alert.
const HOLD_MS = 2500;
// Rows beyond these are drawn in later tasks, so that a large ward answers the keyboard at once.
const DRAW_MS = 40;
const TYPING_MS = 400;

const drawn = new Map(); // by key: the element, and what it was drawn from
let heldUntil = 0;
let nextTurn;
let searchTimer;

const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

// The night round's filter hides nobody who may be in trouble.
const isShown = (row) =>
  wanted.show !== "awake" ||
  row.awake ||
  row.group === "attention" ||
  row.now.state === "motionless" ||
  row.alerts.some((alert) => alert.severity === "urgent");

function wantedRows() {
  const words = folded(byId("search").value).split(/\s+/).filter(Boolean);
  return [...board.rows.values()].filter((row) => {
    if (!concernsUs(row) || !isShown(row)) return false;
    if (!words.length) return true;
    const text = folded([row.name, row.id, row.room && `room ${row.room}`, row.unit, row.device.id].join(" "));
    return words.every((word) => text.includes(word));
  });
}

function element(key, sources, draw) {
  const before = drawn.get(key);
  if (before?.sources.every((source, place) => source === sources[place])) return before.element;
  const model = draw();
  if (before) patch(before.element, model);
  else if (model.matches(".row, .alert")) heldUntil = 0; // show a new row or alert at once
  drawn.set(key, { element: before?.element ?? model, sources });
  return drawn.get(key).element;
}

function listed(rows) {
  const children = [];
  const deadline = performance.now() + DRAW_MS;
  const shared = [board.strip_start, Object.keys(board.sites).length];
  for (const alert of board.site_alerts.filter(isAtSite)) {
    const named = { ...alert, message: `Site ${alert.site}: ${alert.message}` };
    children.push(element(alert.id, [alert], () => alertItem(named, "The whole site")));
  }
  for (const [group, title] of Object.entries(GROUPS)) {
    const members = rows.filter((row) => row.group === group);
    if (!members.length) continue;
    const titles = () => columnTitles(html("h2", { class: group }, `${title} (${members.length})`));
    children.push(element(group, [members.length], titles));
    for (const row of members) {
      if (performance.now() < deadline) {
        children.push(element(row.key, [row, ...shared], () => residentRow(row)));
      } else {
        nextTurn ??= setTimeout(render);
        if (drawn.has(row.key)) children.push(drawn.get(row.key).element);
      }
    }
  }
  if (!rows.length && (board.order.length || board.total)) {
    const text = wanted.show === "awake" && !byId("search").value ? "Nobody is known to be awake." : "Nobody matches.";
    children.push(element("none", [text], () => html("p", { class: "card" }, text)));
  }
  return children;
}

function tally() {
  const rows = [...board.rows.values()].filter(isInUnit);
  if (board.total) return `${board.total.toLocaleString("en")} residents`;
  const count = (...states) => rows.filter((row) => states.includes(row.now.state)).length;
  const parts = [
    [rows.length, rows.length === 1 ? "resident" : "residents"],
    [count("sleep"), "asleep"],
    [rows.filter((row) => row.now.state === "rest" && !row.awake).length, "dozing"],
    [rows.filter((row) => row.now.state === "rest" && row.awake).length, "awake, resting"],
    [count("up"), "up"],
    [count("motionless"), "not moving"],
    [count("off_wrist", "missing"), "not known"],
    [count("away"), "away"],
  ];
  return parts.filter(([number]) => number).map((part) => part.join(" ")).join(" · ");
}

/** A unit's view must not look calm because it is misspelt, or hide a resident's missing unit. */
function outsideUnit() {
  if (!wanted.unit || board.total) return "";
  const rows = [...board.rows.values()].filter(isAtSite);
  if (!rows.some(isInUnit)) return `Nobody lives in a unit called “${wanted.unit}”.`;
  const count = rows.filter((row) => !row.unit && row.enrolled).length;
  const who = count === 1 ? "1 resident has no unit, and shows" : `${count} residents have no unit, and show`;
  return count ? `${who} here only with an alert.` : "";
}

function render() {
  clearTimeout(nextTurn);
  nextTurn = undefined;
  if (!board.version) return;
  const isEmpty = !board.order.length && !board.total;
  byId("capped").hidden = !board.total;
  const narrow = wanted.site || board.site_choices.length < 2 ? "Search" : "Choose a site or search";
  setText(byId("capped"), `Not everyone fits here, so those with an alert come first. ${narrow} to find others.`);
  for (const key of drawn.keys()) if (key.includes("/") && !board.rows.has(key)) drawn.delete(key);
  byId("empty").hidden = !isEmpty;
  byId("strip-legend").hidden = byId("search").hidden = isEmpty;
  const rejected = `Messages refused so far: ${board.rejected}. “sleepward dead-letters” says why.`;
  setText(byId("rejected"), board.rejected ? rejected : "");
  setText(byId("tally"), tally());
  setText(byId("elsewhere"), outsideUnit());
  renderFilters(byId("ward"));
  byId("awake").hidden = byId("detailed").hidden = isEmpty;
  byId("awake").setAttribute("aria-pressed", wanted.show === "awake");
  byId("detailed").setAttribute("aria-pressed", wanted.list === "details");
  byId("rows").classList.toggle("compact", wanted.list !== "details");
  keepingPlace(byId("rows"), () => {
    const children = listed(wantedRows());
    if (performance.now() >= heldUntil) arrange(byId("rows"), children);
  });
}

function renderNow() {
  heldUntil = 0;
  render();
}

for (const type of ["pointerdown", "pointermove"]) {
  byId("rows").addEventListener(type, () => (heldUntil = performance.now() + HOLD_MS));
}
byId("search").addEventListener("input", (event) => {
  renderNow();
  clearTimeout(searchTimer);
  searchTimer = setTimeout(() => {
    wanted.search = event.target.value;
    if (board.total) dispatchEvent(new Event("refresh"));
  }, TYPING_MS);
});
for (const [id, name, value] of [["awake", "show", "awake"], ["detailed", "list", "details"]]) {
  byId(id).addEventListener("click", () => {
    chooseFilter({ [name]: wanted[name] === value ? "" : value });
    renderNow();
  });
}

export const wardView = { name: "ward", open: renderNow, render, site: () => wanted.site };
