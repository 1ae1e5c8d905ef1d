// The dialogs for a resident's time away, and for a night that staff know better.

import { ask, done } from "./dialog.js";
import { byId, html } from "./dom.js";
import { residentView } from "./resident.js";
import { api, localTime, nameOf, residentPath, siteSpan, siteTime } from "./service.js";

const SHOWN_SPANS = 4;
const EXCLUDED = "excluded by staff";

const asField = (iso) => iso?.slice(0, 16) ?? "";
const dayName = new Intl.DateTimeFormat("en-GB", { weekday: "short", day: "numeric", month: "short", timeZone: "UTC" });

function shownResident() {
  const resident = residentView.resident();
  return { ...resident, name: nameOf(resident), path: residentPath(resident.site, resident.id) };
}

async function away() {
  const { site, name, path, away_since } = shownResident();
  const spans = await api(`${path}/away`);
  const fields = ask("away", name, async (fields) => {
    const saved = await api(`${path}/away`, { method: "POST", body: await siteSpan(site, fields) });
    return saved.away_since ? `${name} is away. Their alerts are off.` : `${name}: that time no longer counts.`;
  });
  fields.since.value = asField(away_since);
  fields.until.value = asField(away_since && spans.at(-1).until);
  const item = ({ since, until }) =>
    html(
      "li",
      {},
      until ? `${localTime(since)} to ${localTime(until)} ` : `Since ${localTime(since)} `,
      html("button", { type: "button", class: "link", "data-action": "notAway", "data-since": since }, "Remove"),
    );
  byId("away-history").replaceChildren(...spans.slice(-SHOWN_SPANS).map(item));
}

async function notAway(button) {
  const { name, path } = shownResident();
  button.closest("dialog").close();
  await api(`${path}/away`, { method: "DELETE", query: { since: button.dataset.since } });
  done(`${name}: that time counts again.`);
}

function back() {
  const { site, name, path } = shownResident();
  ask("back", name, async ({ at }) => {
    await api(`${path}/back`, { method: "POST", body: { at: await siteTime(site, at.value) } });
    return `${name} is back. Their alerts are on.`;
  });
}

async function correctNight(button) {
  const { site, name, path } = shownResident();
  const shown = new Set([...button.closest("section").querySelectorAll("tr[data-key]")].map((row) => row.dataset.key));
  const nights = (await api(`${path}/nights`)).filter((night) => shown.has(night.date)).reverse();
  const fields = ask("night", name, async ({ date, use, bed, up }) => {
    const body = { excluded: use.value === "excluded" };
    if (use.value === "times") {
      Object.assign(body, { bed_time: await siteTime(site, bed.value), get_up_time: await siteTime(site, up.value) });
    }
    await api(`${path}/nights/${date.value}`, { method: "PUT", body });
    return `The night of ${date.selectedOptions[0].text} is ${body.excluded ? "excluded" : "worked out again"}.`;
  });
  const choice = ({ date }) => html("option", { value: date }, dayName.format(new Date(date)));
  fields.date.replaceChildren(...nights.map(choice));
  fields.date.form.onchange = (event) => {
    if (!event || event.target === fields.date) {
      const night = nights[fields.date.selectedIndex];
      const morning = new Date(Date.parse(night.date) + 86400e3).toISOString().slice(0, 10);
      fields.use.value = night.invalid_reason === EXCLUDED ? "excluded" : "times";
      fields.bed.value = asField(night.bed_time) || `${night.date}T22:00`;
      fields.up.value = asField(night.get_up_time) || `${morning}T07:00`;
    }
    fields.bed.disabled = fields.up.disabled = fields.use.value !== "times";
  };
  fields.date.form.onchange();
}

export const correctionActions = { away, notAway, back, correctNight };
