// What the buttons do. Polls never touch a dialog, so what is half typed stays.

import { board } from "./board.js";
import { byId, html, setText, toast } from "./dom.js";
import { residentView } from "./resident.js";
import { api, nameOf, residentLink, residentPath } from "./service.js";
import { wardView } from "./ward.js";

function done(message) {
  toast(message);
  dispatchEvent(new Event("refresh"));
}

/** Open a dialog. `save` gets its fields and returns what to tell; if it throws, the form stays. */
function ask(name, about, save) {
  const dialog = byId(`${name}-dialog`);
  const form = dialog.querySelector("form");
  const problem = form.querySelector(".problem");
  let isSaving = false;
  form.reset();
  problem.textContent = "";
  if (about) form.querySelector(".about").textContent = about;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (isSaving) return;
    isSaving = true;
    try {
      done(await save(form.elements));
      dialog.close();
    } catch (error) {
      problem.textContent = error.message;
    }
    isSaving = false;
  };
  dialog.showModal();
  return form.elements;
}

const options = (values) => values.map((value) => html("option", { value }));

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
  fields.room.value = known?.room ?? "";
  fields.unit.value = known?.unit ?? "";
  const units = new Set([...board.rows.values()].map((row) => row.unit).filter(Boolean));
  byId("unit-choices").replaceChildren(...options([...units].sort()));
  for (const name of ["active_at_night", "not_up"]) {
    fields[name].checked = (known ?? board.default_alerts)[name];
  }
}

async function assign(site, { device = "", resident }) {
  const query = { site, limit: 10000 };
  const [devices, everyone] = await Promise.all([api("devices", { query }), api("residents", { query })]);
  const residents = everyone.filter((one) => one.enrolled && !one.discharged_at);
  const wearerOf = (id) => residents.find((one) => one.device === id);
  const fields = ask("assign", null, async ({ device, resident, since }) => {
    const local = since.value;
    const body = {
      resident: resident.value || null,
      since: local ? await api(`page/sites/${site}/time`, { query: { local } }) : null,
    };
    await api(`sites/${site}/devices/${device.value}/assignment`, { method: "PUT", body });
    return `Device ${device.value} is ${body.resident ? "assigned" : "free"}.`;
  });
  const choice = (one) =>
    html("option", { value: one.id }, nameOf(one), one.room && ` (room ${one.room})`);
  residents.sort((a, b) => nameOf(a).localeCompare(nameOf(b)));
  fields.resident.replaceChildren(html("option", { value: "" }, "Nobody"), ...residents.map(choice));
  const free = devices.filter((one) => !one.resident).map((one) => one.id);
  byId("device-choices").replaceChildren(...options(free));
  fields.device.value = device;
  fields.resident.value = resident ?? wearerOf(device)?.id ?? "";
  fields.device.oninput = fields.resident.onchange = () => {
    const former = wearerOf(fields.device.value);
    const loses = former && former.id !== fields.resident.value;
    setText(byId("assign-warning"), loses ? `This takes the device from ${nameOf(former)}.` : "");
  };
  fields.device.oninput();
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
  give: () => assign(residentView.site(), { resident: residentView.resident().id }),
  assign(button) {
    const [site, device] = button.closest("tr").dataset.key.split("/");
    return assign(site, { device });
  },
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
