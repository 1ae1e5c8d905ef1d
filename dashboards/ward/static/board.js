// The page's copy of the ward. Each poll brings only the rows that changed.

import { toast } from "./dom.js";
import { api } from "./service.js";

export const board = {
  version: "",
  order: [],
  rows: new Map(),
  sites: {},
  site_choices: [],
  site_alerts: [],
};

const FILTERS = ["site", "unit", "show", "list"];
const bookmarked = new URLSearchParams(location.search);

/** What the page is limited to. The service gets the search only while not everyone fits. */
export const wanted = { ...Object.fromEntries(FILTERS.map((name) => [name, bookmarked.get(name) ?? ""])), search: "" };

export function chooseFilter(changes) {
  Object.assign(wanted, changes);
  // Filters go in the URL, for a bookmark. A search holds names, so it stays out.
  const query = new URLSearchParams(FILTERS.filter((name) => wanted[name]).map((name) => [name, wanted[name]]));
  history.replaceState(null, "", `${`${query}` ? `?${query}` : location.pathname}${location.hash}`);
}

export async function pollBoard(fresh) {
  const words = `${wanted.search} ${wanted.unit}`.trim();
  const search = board.total ? encodeURIComponent(words.toWellFormed?.() ?? words) : "";
  let answer;
  try {
    answer = await api("page/ward", {
      query: { version: board.version, fresh, site: wanted.site },
      headers: search && { "X-Sleepward-Search": search },
    });
  } catch (error) {
    if (error.status !== 403 || !wanted.site) throw error;
    toast(`Your login does not cover site ${wanted.site}.`, true);
    chooseFilter({ site: "", unit: "" });
    return pollBoard(fresh);
  }
  const { order, rows, ...heading } = answer;
  Object.assign(board, heading);
  for (const row of rows) board.rows.set(row.key, row);
  if (order) {
    board.order = order;
    board.rows = new Map(order.map((key) => [key, board.rows.get(key)]));
  }
}
