// Who is logged in. Buttons are hidden only for tidiness: the service checks the role itself.

import { board } from "./board.js";
import { byId, setText } from "./dom.js";

export function renderAccount() {
  const { you } = board;
  if (!you) return;
  if (document.body.dataset.role !== you.role) document.body.dataset.role = you.role;
  byId("account").hidden = !you.name;
  setText(byId("account"), you.name);
  setText(byId("account-title"), you.name);
  setText(byId("account-about"), `You are logged in as ${you.role === "admin" ? "an" : "a"} ${you.role}.`);
  byId("change-password").hidden = !you.is_user;
}
