// The dialogs that say who wears which device, or wore it.

import { ask, options } from "./dialog.js";
import { byId, html, setText } from "./dom.js";
import { residentView } from "./resident.js";
import { api, localTime, nameOf, siteSpan } from "./service.js";

const SHOWN_CHANGES = 4;

async function siteLists(site) {
  const query = { site, limit: 10000 };
  const [devices, everyone] = await Promise.all([api("devices", { query }), api("residents", { query })]);
  const residents = everyone.filter((one) => one.enrolled).sort((a, b) => nameOf(a).localeCompare(nameOf(b)));
  const histories = new Map();
  return {
    devices,
    residents,
    name: (id) => (id ? nameOf(residents.find((one) => one.id === id) ?? { id }) : "Nobody"),
    history(device) {
      if (!devices.some((one) => one.id === device)) return [];
      if (!histories.has(device)) histories.set(device, api(`sites/${site}/devices/${device}/assignments`));
      return histories.get(device);
    },
  };
}

// A field has no seconds, so a change during its minute comes after it.
const isBy = (iso, local) => iso.slice(0, 19) <= `${local}:00`;
const hasEnded = (step, local) => step.until && isBy(step.until, local);

/** Call `show` now and after each input. It returns what to do, which only the latest call does. */
function follow(form, show) {
  let latest;
  form.oninput = async () => {
    const mine = (latest = show());
    const update = await mine.catch(() => null);
    if (mine === latest) update?.();
  };
  form.oninput();
}

async function assign(site, { device = "", resident }) {
  const { devices, residents, name, history } = await siteLists(site);
  const wearerOf = (id) => devices.find((one) => one.id === id)?.resident;
  const fields = ask("assign", null, async (fields) => {
    const body = { resident: fields.resident.value || null, ...(await siteSpan(site, fields)) };
    await api(`sites/${site}/devices/${fields.device.value}/assignment`, { method: "PUT", body });
    return `Device ${fields.device.value} is ${body.until ? "corrected" : body.resident ? "assigned" : "free"}.`;
  });
  const choice = (one) => html("option", { value: one.id }, nameOf(one), one.room && ` (room ${one.room})`);
  const discharged = residents.filter((one) => one.discharged_at).map(choice);
  fields.resident.replaceChildren(
    html("option", { value: "" }, "Nobody"),
    ...residents.filter((one) => !one.discharged_at).map(choice),
    ...(discharged.length ? [html("optgroup", { label: "Discharged" }, discharged)] : []),
  );
  byId("device-choices").replaceChildren(...options(devices.filter((one) => !one.resident).map((one) => one.id)));
  fields.device.value = device;
  fields.resident.value = resident ?? wearerOf(device) ?? "";
  follow(fields.device.form, async () => {
    const steps = await history(fields.device.value);
    const [since, until, wearer] = [fields.since.value, fields.until.value, wearerOf(fields.device.value)];
    const isReplaced = (step) => !hasEnded(step, since) && !(until && step.since && !isBy(step.since, until));
    const formers = new Set(since ? steps.filter(isReplaced).map((step) => step.resident) : [wearer]);
    const losers = [...formers].filter((id) => id && id !== fields.resident.value);
    const warning = [
      losers.length && `This takes the device from ${losers.map(name).join(" and ")}.`,
      !until && losers.includes(wearer) && `${name(wearer)} is left without one.`,
    ];
    const item = (step) => html("li", {}, `${localTime(step.since)}: `, html("bdi", {}, name(step.resident)));
    return () => {
      setText(byId("assign-warning"), warning.filter(Boolean).join(" "));
      byId("assign-history").replaceChildren(...steps.filter((step) => step.since).slice(-SHOWN_CHANGES).map(item));
    };
  });
}

async function swap(site, device) {
  const { devices, name, history } = await siteLists(site);
  const fields = ask("swap", null, async (fields) => {
    const body = { other_device: fields.other.value, ...(await siteSpan(site, fields)) };
    await api(`sites/${site}/devices/${device}/swap`, { method: "POST", body });
    return `Devices ${device} and ${body.other_device} are swapped.`;
  });
  const label = (one) => `${one.id} (${name(one.resident)})`;
  setText(byId("swap-title"), `Swap ${label(devices.find((one) => one.id === device))}`);
  const others = devices.filter((one) => one.id !== device).map((one) => html("option", { value: one.id }, label(one)));
  fields.other.replaceChildren(html("option", { value: "" }, "Choose a device"), ...others);
  async function wearerThen(id) {
    const since = fields.since.value;
    if (!since) return devices.find((one) => one.id === id).resident;
    return (await history(id)).findLast((step) => !step.since || isBy(step.since, since))?.resident;
  }
  follow(fields.other.form, async () => {
    const other = fields.other.value;
    const wearers = other ? await Promise.all([device, other].map(wearerThen)) : [];
    const lines = wearers.map((id, place) => `${name(id)} gets ${place ? device : other}.`);
    return () => setText(byId("swap-result"), lines.join("\n"));
  });
}

const deviceOf = (button) => button.closest("tr").dataset.key.split("/");

export const assignmentActions = {
  give: () => assign(residentView.site(), { resident: residentView.resident().id }),
  assign(button) {
    const [site, device] = deviceOf(button);
    return assign(site, { device });
  },
  swap: (button) => swap(...deviceOf(button)),
};
