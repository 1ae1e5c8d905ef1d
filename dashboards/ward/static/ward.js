// The ward view: everyone, with those who need attention first.

import { board, chooseSite, wanted } from "./board.js";
import { arrange, byId, html, keepingPlace, patch, patchChildren, setText } from "./dom.js";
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

const isAtSite = ({ site }) => !wanted.site || site === wanted.site;

function wantedRows() {
  const words = folded(byId("search").value).split(/\s+/).filter(Boolean);
  return [...board.rows.values()].filter((row) => {
    if (!isAtSite(row)) return false;
    if (!words.length) return true;
    const text = folded([row.name, row.id, row.room && `room ${row.room}`, row.device.id].join(" "));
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
    children.push(element("none", [], () => html("p", { class: "card" }, "Nobody matches.")));
  }
  return children;
}

function tally() {
  const rows = [...board.rows.values()].filter(isAtSite);
  if (board.total) return `${board.total.toLocaleString("en")} residents`;
  const count = (...states) => rows.filter((row) => states.includes(row.now.state)).length;
  const parts = [
    [rows.length, rows.length === 1 ? "resident" : "residents"],
    [count("sleep"), "asleep"],
    [count("rest"), "resting"],
    [count("up"), "up"],
    [count("off_wrist", "missing"), "not known"],
    [count("away"), "away"],
  ];
  return parts.filter(([number]) => number).map((part) => part.join(" ")).join(" · ");
}

function renderSites() {
  const { site } = wanted;
  // A bookmarked site stays a choice even while it has nobody.
  const sites = [...new Set([...board.site_choices, ...Object.keys(board.sites), site])].filter(Boolean);
  const options = ["", ...sites].map((name) =>
    html("option", { value: name, "data-key": name }, name || "All sites"),
  );
  patchChildren(byId("site"), options);
  if (byId("site").value !== site) byId("site").value = site;
  byId("site").hidden = sites.length < 2 && !site;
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
  renderSites();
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
byId("site").addEventListener("change", (event) => {
  chooseSite(event.target.value);
  dispatchEvent(new Event("refresh"));
});

export const wardView = { name: "ward", open: renderNow, render, site: () => wanted.site };
