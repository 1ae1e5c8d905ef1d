// A resident's row: who, how they are now, the last 24 h, last night, the device, and alerts.

import { board } from "./board.js";
import { html, icon, svg } from "./dom.js";
import { noteButton, noteLine } from "./notes.js";
import { residentLink } from "./service.js";

const BINS = 288;
const BIN_MINUTES = 5;
// Height tells the states apart as well as colour does.
const SOLID = { sleep: [/s+/gi, 0], rest: [/r+/gi, 10], up: [/u+/gi, 21] };
const PATTERNED = { off_wrist: /o+/gi, missing: /-+/g, provisional: /[A-Z]+/g };
const HEIGHT = 24;

const share = (part) => `${(100 * part).toFixed(2)}%`;
const small = (text) => text && html("small", {}, text);

function strip(row, ward) {
  if (row.loading) return small("Loading…");
  const letters = row.strip.slice(ward.strip_start - row.strip_start).padEnd(BINS - 1, "-");
  if (!/[^-]/.test(letters)) return small("No data in the last 24 h");
  const runs = (pattern) => [...letters.matchAll(pattern)].map((run) => [run.index, run[0].length]);
  const hours = (pattern) => {
    const bins = runs(pattern).reduce((sum, [, length]) => sum + length, 0);
    return Math.round((bins * BIN_MINUTES) / 60);
  };
  const label =
    `Last 24 hours: about ${hours(SOLID.sleep[0])} asleep, ` +
    `${hours(PATTERNED.off_wrist)} off the wrist, ${hours(PATTERNED.missing)} without data`;
  return svg(
    "svg",
    { width: "100%", height: HEIGHT, role: "img", "aria-label": label },
    ward.sites[row.site].hours.map(([at]) =>
      svg("line", { class: "grid", x1: share(at), x2: share(at), y2: HEIGHT }),
    ),
    svg(
      "svg",
      { viewBox: `0 0 ${BINS} ${HEIGHT}`, preserveAspectRatio: "none" },
      Object.entries(SOLID).map(([kind, [pattern, top]]) => {
        const boxes = runs(pattern).map(([x, width]) => `M${x} ${top}h${width}V${HEIGHT}H${x}z`);
        return svg("path", { class: kind, d: boxes.join("") });
      }),
    ),
    Object.entries(PATTERNED).map(([kind, pattern]) =>
      runs(pattern).map(([x, width]) =>
        svg("rect", { class: kind, x: share(x / BINS), width: share(width / BINS), height: HEIGHT }),
      ),
    ),
  );
}

function hourScale(site) {
  const labels = site.hours.filter(([at]) => at > 0.04 && at < 0.96);
  return svg(
    "svg",
    { width: "100%", height: 14, class: "scale", "aria-hidden": true },
    labels.map(([at, text]) => svg("text", { class: "hour", x: share(at), y: 11 }, text)),
  );
}

function night({ night, loading }) {
  if (!night) return !loading && small("No night yet");
  const slept = html("b", { class: !night.valid && "caution-text" }, night.slept);
  return [
    html("span", {}, slept, " ", html("span", { class: "quiet" }, night.usual)),
    small(night.notes.join(" · ")),
  ];
}

function device({ device }) {
  const health = html(
    "span",
    { class: !device.ok && "caution-text", title: device.id },
    !device.ok && icon("open"),
    device.health,
  );
  return [health, small(device.heard)];
}

export function alertNotes(alert) {
  const notes = [
    `Raised ${alert.raised}`,
    alert.updates.length && `worse ${alert.updates.at(-1).at}`,
    alert.provisional && alert.state !== "resolved" && "provisional",
    alert.state !== "open" && alert.status,
  ];
  return notes.filter(Boolean).join(" · ");
}

export function earlierMessages(alert) {
  const steps = [{ at: alert.raised, message: alert.first_message }, ...alert.updates];
  const item = ({ at, message }) => html("small", { class: "earlier" }, `${at}: ${message}`);
  return steps.slice(0, -1).map(item);
}

/** Its buttons keep their places in every state, so that a second tap does no harm. */
export function alertItem(alert, about, canResolve = false) {
  const button = (action, text, isDone = false) =>
    html(
      "button",
      {
        type: "button",
        "data-action": action,
        "aria-disabled": isDone && "true",
        "aria-describedby": `alert-${alert.id}`,
      },
      text,
    );
  const isSeen = alert.state === "acknowledged";
  return html(
    "div",
    { class: `alert ${alert.state} ${alert.severity}`, "data-key": alert.id, "data-about": about },
    icon(alert.state),
    html(
      "p",
      { id: `alert-${alert.id}` },
      alert.heading && html("b", { class: "severity" }, alert.heading),
      html("span", { class: "message" }, alert.message),
      " ",
      small(alertNotes(alert)),
      canResolve && earlierMessages(alert),
      alert.notes.slice(canResolve ? 0 : -1).map(noteLine),
    ),
    html(
      "div",
      { class: "buttons" },
      button("acknowledge", isSeen ? "Acknowledged" : "Acknowledge", isSeen),
      button("snooze", "Snooze"),
      noteButton(alert.id),
      canResolve && button("resolve", "End alert"),
    ),
  );
}

/** `alone` is for the resident's own view, which already says who it is. */
export function residentRow(row, alone = false, ward = board) {
  const cell = (name, ...children) => html("div", { class: name }, children);
  const where = [
    row.room && `Room ${row.room}`,
    Object.keys(board.sites).length > 1 && row.site,
    !row.enrolled && "not enrolled",
  ];
  const place = where.filter(Boolean).join(" · ");
  return html(
    "article",
    { class: `row${alone ? " alone" : ""}`, "data-key": row.key, "aria-label": row.name },
    !alone &&
      cell(
        "who typed",
        html("a", { href: residentLink(row.site, row.id) }, row.name),
        (place || row.unit) &&
          html("small", {}, place, row.unit && html("span", { class: "unit" }, place && " · ", row.unit)),
      ),
    cell(
      `now ${row.now.state}${row.now.detail.startsWith("as of") ? " delayed" : ""}`,
      html("b", {}, icon(row.now.state), row.now.label),
      small(row.now.detail),
    ),
    cell("strip", strip(row, ward), row.strip && hourScale(ward.sites[row.site])),
    cell("night", night(row)),
    cell("device", device(row)),
    row.alerts.map((alert) => alertItem(alert, row.name, alone)),
  );
}

/** The first title takes the place of the names' column. */
export function columnTitles(first) {
  const titles = ["Now", "Last 24 hours", "Sleep last night", "Device"];
  return html(
    "div",
    { class: `titles${first ? "" : " alone"}`, "data-key": "titles" },
    first,
    titles.map((title) => html("span", { "aria-hidden": true }, title)),
  );
}
