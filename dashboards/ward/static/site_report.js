// What the handover and the figures share: each covers one site or unit, and can be printed.

import { wanted } from "./board.js";
import { byId, html, patchChildren, setText } from "./dom.js";
import { oneSite, renderFilters } from "./filters.js";
import { api } from "./service.js";

const RELOAD_MS = 30000;
const DAY = new Intl.DateTimeFormat("en-GB", { weekday: "short", day: "numeric", month: "short", timeZone: "UTC" });

// The service gives times at the site's offset, so they are cut up, not converted.
export const sayDay = (iso) => DAY.format(new Date(iso.slice(0, 10))).replace(",", "");
export const sayMoment = (iso) => `${sayDay(iso)}, ${iso.slice(11, 16)}`;

export function sayMinutes(exact) {
  if (exact == null) return "–";
  const minutes = Math.round(exact);
  if (exact < 1) return "under 1 min";
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}

/** `draw` gives the report's period in words, and its elements. `query` reads the view's own field. */
export function siteReportView(name, query, draw) {
  const section = byId(name);
  let asked = "";
  let loadedAt = 0;

  function show(about, children) {
    setText(section.querySelector(".about"), about);
    patchChildren(section.querySelector(".report"), children);
  }

  async function load(fresh) {
    const site = oneSite();
    if (!site) return show("", [html("p", { class: "card" }, "No residents yet.")]);
    const options = { query: { unit: wanted.unit, ...query() } };
    const question = JSON.stringify([site, options]);
    if (!fresh && question === asked && Math.abs(Date.now() - loadedAt) < RELOAD_MS) return;
    try {
      const [period, children] = draw(await api(`sites/${site}/${name}`, options));
      show([`Site ${site}`, wanted.unit, period].filter(Boolean).join(" · "), children);
    } catch (error) {
      if (![403, 404, 422].includes(error.status)) throw error;
      show("", [html("p", { class: "card typed" }, error.message)]);
    }
    [asked, loadedAt] = [question, Date.now()];
  }

  section.addEventListener("change", () => dispatchEvent(new Event("refresh")));
  return { name, needsBoard: true, load, open: () => (asked = ""), render: () => renderFilters(section, oneSite()) };
}
