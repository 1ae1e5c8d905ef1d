// Dialogs. Polls never touch one, so what is half typed stays.

import { byId, html, toast } from "./dom.js";

export function done(message) {
  toast(message);
  dispatchEvent(new Event("refresh"));
}

/** Open a dialog. `save` gets its fields and returns what to tell; if it throws, the form stays. */
export function ask(name, about, save) {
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

export const options = (values) => values.map((value) => html("option", { value }));
