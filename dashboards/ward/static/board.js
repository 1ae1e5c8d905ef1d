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

/** What the service is asked for. It gets the search only while not everyone fits on the board. */
export const wanted = { site: new URLSearchParams(location.search).get("site") ?? "", search: "" };

export function chooseSite(site) {
  wanted.site = site;
  // The site goes in the URL, for a bookmark. A search holds names, so it stays out.
  history.replaceState(null, "", `${site ? `?site=${site}` : location.pathname}${location.hash}`);
}

export async function pollBoard(fresh) {
  const search = board.total ? encodeURIComponent(wanted.search.toWellFormed?.() ?? wanted.search) : "";
  let answer;
  try {
    answer = await api("page/ward", {
      query: { version: board.version, fresh, site: wanted.site },
      headers: search && { "X-Sleepward-Search": search },
    });
  } catch (error) {
    if (error.status !== 403 || !wanted.site) throw error;
    toast(`Your login does not cover site ${wanted.site}.`, true);
    chooseSite("");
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

export function openAlerts() {
  const alerts = [...board.rows.values()].flatMap((row) => row.alerts);
  return [...board.site_alerts, ...alerts].filter((a) => a.state === "open" && a.severity !== "notice");
}
