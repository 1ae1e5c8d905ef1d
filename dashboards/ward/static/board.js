// The page's copy of the ward. Each poll brings only the rows that changed.

import { api } from "./service.js";

export const board = { version: "", order: [], rows: new Map(), sites: {}, site_alerts: [] };

export async function pollBoard(fresh) {
  const { order, rows, ...heading } = await api("page/ward", {
    query: { version: board.version, fresh },
  });
  Object.assign(board, heading);
  for (const row of rows) board.rows.set(row.key, row);
  if (order) {
    board.order = order;
    board.rows = new Map(order.map((key) => [key, board.rows.get(key)]));
  }
}

export function openAlerts() {
  const alerts = [...board.rows.values()].flatMap((row) => row.alerts);
  return [...board.site_alerts, ...alerts].filter((alert) => alert.state === "open");
}
