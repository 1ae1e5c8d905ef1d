// The login form. It is served at the ward's own URL, so a reload after login shows the ward.

import { byId } from "./dom.js";
import { api, takeEndedNote } from "./service.js";

const form = byId("login");
const problem = form.querySelector(".problem");
let isAsking = false;

byId("ended").hidden = !takeEndedNote();
byId("clear-text").hidden = isSecureContext;

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (isAsking) return;
  isAsking = true;
  problem.textContent = "";
  const { username, password } = form.elements;
  try {
    await api("session", { method: "POST", body: { name: username.value, password: password.value } });
    if (!(await api("session", { accept: [401] })).name) {
      throw new Error("This browser refuses cookies, so it cannot stay logged in.");
    }
    location.reload();
  } catch (error) {
    problem.textContent = error.message;
    password.select();
    password.focus();
  }
  isAsking = false;
});
