// The dialogs that record, change and remove an event in a resident's care.

import { ask } from "./dialog.js";
import { byId, setText } from "./dom.js";
import { residentView } from "./resident.js";
import { api, nameOf, residentPath, siteTime } from "./service.js";

let opened; // the path and the description of the event that is being changed

function edit(event) {
  const resident = residentView.resident();
  const name = nameOf(resident);
  const path = `${residentPath(resident.site, resident.id)}/events${event ? `/${event.id}` : ""}`;
  const [day, clock] = event ? [event.at.slice(0, 10), event.at.slice(11, 16)] : [residentView.today(), ""];
  setText(byId("event-title"), event ? "Change an event" : "Record an event");
  byId("remove-event").hidden = !event;
  const fields = ask("event", name, async ({ kind, note, date, time }) => {
    const body = { kind: kind.value, note: note.value };
    // An untouched time is not sent again: in an hour that the clocks repeat, that could move it.
    if (!event || date.value !== day || time.value !== clock) {
      body.at = time.value ? await siteTime(resident.site, `${date.value}T${time.value}`) : date.value;
    }
    await api(path, { method: event ? "PUT" : "POST", body });
    return `${name}: event saved.`;
  });
  fields.date.value = day;
  fields.time.value = clock;
  if (!event) return;
  fields.kind.value = event.kind;
  fields.note.value = event.note;
  opened = { path, about: [name, day, fields.kind.selectedOptions[0].text, event.note].filter(Boolean).join(" · ") };
}

async function changeEvent(button) {
  const { site, id } = residentView.resident();
  const events = await api(`${residentPath(site, id)}/events`);
  const event = events.find((each) => each.id === button.dataset.event);
  if (!event) throw new Error("Someone has removed that event.");
  edit(event);
}

function removeEvent(button) {
  const { path, about } = opened;
  button.closest("dialog").close();
  ask("remove-event", about, async () => {
    await api(path, { method: "DELETE" });
    return "The event is removed.";
  });
}

export const eventActions = { addEvent: () => edit(null), changeEvent, removeEvent };
