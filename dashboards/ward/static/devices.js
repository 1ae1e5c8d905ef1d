// The devices view: who wears what, and how each device is doing.

import { wanted } from "./board.js";
import { byId, html, icon, patchChildren } from "./dom.js";
import { isInUnit } from "./filters.js";
import { api, localTime, nameOf, residentLink } from "./service.js";

// These lists are fetched whole, so less often than the ward.
const RELOAD_MS = 10000;
const MAX_ROWS = 1000;

let loadedAt = 0;

const link = (resident) =>
  html("a", { class: "typed", href: residentLink(resident.site, resident.id) }, nameOf(resident));

function deviceRow(device, wearer) {
  const battery = device.battery_percent == null ? "–" : `${Math.round(device.battery_percent)}%`;
  const button = (action, text) =>
    html("button", { type: "button", "data-action": action, "aria-label": `${text} ${device.id}` }, text);
  return html(
    "tr",
    { "data-key": `${device.site}/${device.id}` },
    html("th", { scope: "row" }, device.id, html("small", {}, device.site)),
    html("td", {}, wearer ? link(wearer) : html("span", { class: "quiet" }, "Nobody")),
    html(
      "td",
      {},
      localTime(device.heard_at),
      device.silent && html("small", { class: "caution-text" }, icon("open"), "Silent"),
    ),
    html("td", {}, battery),
    html(
      "td",
      {},
      wearer && button("swap", "Swap"),
      button("assign", "Assign"),
    ),
  );
}

function deviceTable(devices, residents) {
  if (!devices.length) return "No devices yet.";
  const known = new Map(residents.map((resident) => [`${resident.site}/${resident.id}`, resident]));
  const titles = ["Device", "Worn by", "Last message", "Battery", ""];
  const wearer = ({ site, resident }) => known.get(`${site}/${resident}`) ?? { site, id: resident };
  const rows = devices.map((device) => deviceRow(device, device.resident && wearer(device)));
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, titles.map((title) => html("th", { scope: "col" }, title)))),
    html("tbody", {}, rows),
  );
}

function people(title, residents) {
  const items = residents.map((resident) => html("li", {}, link(resident)));
  const list = html("ul", { class: "plain" }, items);
  return items.length && html("section", { class: "card", "data-key": title }, html("h2", {}, title), list);
}

async function load(fresh) {
  if (!fresh && Date.now() - loadedAt < RELOAD_MS) return;
  const query = { site: wanted.site, limit: MAX_ROWS };
  const [all, everyone] = await Promise.all([api("devices", { query }), api("residents", { query })]);
  const isCut = Math.max(all.length, everyone.length) === MAX_ROWS;
  const residents = everyone.filter(isInUnit);
  const keys = new Set(residents.map(({ site, id }) => `${site}/${id}`));
  const devices = all.filter(({ site, resident }) => !wanted.unit || !resident || keys.has(`${site}/${resident}`));
  const notes = [
    wanted.site && `Site ${wanted.site} only.`,
    wanted.unit && `Unit ${wanted.unit} and spare devices only.`,
    isCut && `These lists stop at the first ${MAX_ROWS.toLocaleString("en")}.`,
    (wanted.site || wanted.unit || isCut) && "Site and unit are chosen on the ward view.",
  ].filter(Boolean);
  loadedAt = Date.now();
  const bare = (resident) => resident.enrolled && resident.watched && !resident.device;
  patchChildren(byId("device-list"), [
    notes.length && html("p", { class: "quiet" }, notes.join(" ")),
    html("div", { class: "card scrolls" }, deviceTable(devices, residents)),
    people("Residents without a device", residents.filter(bare)),
    people("Discharged residents", residents.filter((resident) => resident.discharged_at)),
  ]);
}

export const devicesView = { name: "devices", open: () => (loadedAt = 0), load };
