// What the buttons do.

import { alarmActions } from "./alarm.js";
import { assignmentActions } from "./assign.js";
import { board } from "./board.js";
import { correctionActions } from "./correct.js";
import { ask, done, options } from "./dialog.js";
import { byId, setText, toast } from "./dom.js";
import { eventActions } from "./events.js";
import { addNote } from "./notes.js";
import { residentView } from "./resident.js";
import { enrolAll } from "./roster.js";
import { api, nameOf, residentLink, residentPath } from "./service.js";
import { wardView } from "./ward.js";

function enrol(known) {
  const fields = ask("enrol", null, async (fields) => {
    const [site, id] = [fields.site.value, fields.resident.value];
    const path = residentPath(site, id);
    // The API changes a resident who is already there. A slip must not rename someone else.
    const there = known ? null : await api(path, { accept: [404] });
    if (there?.enrolled) throw new Error(`The id ${id} belongs to ${nameOf(there)}.`);
    const body = {
      display_name: fields.display_name.value,
      room: fields.room.value,
      unit: fields.unit.value,
      active_at_night: fields.active_at_night.checked,
      not_up: fields.not_up.checked,
    };
    const saved = await api(path, { method: "PUT", body });
    location.hash = residentLink(site, id);
    return `Saved ${nameOf(saved)}.${saved.device ? "" : " Next, assign a device."}`;
  });
  const sites = board.site_choices;
  setText(byId("enrol-title"), known?.enrolled ? "Resident" : "Enrol a resident");
  byId("site-choices").replaceChildren(...options(sites));
  fields.site.value = known?.site ?? (wardView.site() || (sites.length === 1 ? sites[0] : ""));
  fields.resident.value = known?.id ?? "";
  fields.site.readOnly = fields.resident.readOnly = Boolean(known);
  fields.display_name.value = known?.display_name ?? "";
  byId("enrol-all").hidden = Boolean(known);
  fields.display_name.oninput = () => {
    const isOther = known?.discharged_at && fields.display_name.value.trim() !== (known.display_name ?? "");
    const warning = `These nights are those of ${known && nameOf(known)}. Enrol another person under a new id.`;
    setText(byId("enrol-warning"), isOther ? warning : "");
  };
  fields.display_name.oninput();
  fields.room.value = known?.room ?? "";
  fields.unit.value = known?.unit ?? "";
  const units = new Set([...board.rows.values()].map((row) => row.unit).filter(Boolean));
  byId("unit-choices").replaceChildren(...options([...units].sort()));
  for (const name of ["active_at_night", "not_up"]) {
    fields[name].checked = (known ?? board.default_alerts)[name];
  }
}

function alertOf(button) {
  const item = button.closest(".alert");
  const { key, about } = item.dataset;
  return {
    about,
    message: item.querySelector(".message").textContent,
    act: (action, body) => api(`alerts/${key}/${action}`, { method: "POST", body }),
  };
}

const ACTIONS = {
  cancel: (button) => button.closest("dialog").close(),
  account: () => byId("account-dialog").showModal(),
  async logOut() {
    await api("session", { method: "DELETE", accept: [401] });
    location.reload();
  },
  password() {
    byId("account-dialog").close();
    ask("password", null, async ({ present, chosen, again }) => {
      if (chosen.value !== again.value) throw new Error("The two new passwords differ.");
      const body = { password: present.value, new_password: chosen.value };
      await api("session/password", { method: "PUT", body });
      return "Your password is changed.";
    });
    byId("password-dialog").onclose = (event) => event.target.querySelector("form").reset();
  },
  enrol: () => enrol(null),
  edit: () => enrol(residentView.resident()),
  enrolAll,
  ...assignmentActions,
  ...correctionActions,
  ...eventActions,
  ...alarmActions,
  note: addNote,
  print: () => print(),
  discharge() {
    const resident = residentView.resident();
    ask("discharge", nameOf(resident), async () => {
      await api(`${residentPath(resident.site, resident.id)}/discharge`, { method: "POST" });
      return `Discharged ${nameOf(resident)}.`;
    });
  },
  async acknowledge(button) {
    const { about, act } = alertOf(button);
    await act("acknowledge");
    done(`${about}: alert acknowledged.`);
  },
  async resolve(button) {
    const { about, act } = alertOf(button);
    await act("resolve");
    done(`${about}: alert ended.`);
  },
  snooze(button) {
    const { about, message, act } = alertOf(button);
    ask("snooze", `${about}: ${message}`, async ({ minutes }) => {
      await act("snooze", { minutes: Number(minutes.value) });
      return `${about}: alert snoozed for ${minutes.selectedOptions[0].text}.`;
    });
  },
};

export async function onClick(event) {
  const button = event.target.closest("[data-action]");
  if (!button || button.getAttribute("aria-disabled") === "true") return;
  try {
    await ACTIONS[button.dataset.action](button);
  } catch (error) {
    toast(`That did not work. ${error.message}`, true);
  }
}
