// Builds elements, and brings the page up to date without disturbing whoever is using it.

export const byId = (id) => document.getElementById(id);

// Strings become text, never markup. False and null are left out.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const icon = (name) =>
  svg("svg", { class: "icon", "aria-hidden": true }, svg("use", { href: `#icon-${name}` }));

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Make `target` look like `model`, keeping its nodes, and with them focus and scroll. */
export function patch(target, model) {
  if (target.isEqualNode(model)) return;
  if (!(target instanceof Element)) {
    target.nodeValue = model.nodeValue;
    return;
  }
  for (const { name } of [...target.attributes]) {
    if (!model.hasAttribute(name) && name !== "open") target.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (target.getAttribute(name) !== value) target.setAttribute(name, value);
  }
  patchChildren(target, model.childNodes);
}

/** Children are matched by their tag and `data-key`, and then in order. */
export function patchChildren(parent, models) {
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const present = new Map();
  for (const child of parent.childNodes) {
    const id = identity(child);
    present.has(id) ? present.get(id).push(child) : present.set(id, [child]);
  }
  const children = [...models].filter(Boolean).map((model) => {
    const match = present.get(identity(model))?.shift();
    if (match) patch(match, model);
    return match ?? model;
  });
  arrange(parent, children);
}

/** Give `parent` exactly these children. Moving a node drops its focus, so that one stays put. */
export function arrange(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.childNodes]) if (!wanted.has(child)) child.remove();
  let cursor = parent.firstChild;
  for (const child of children) {
    const stays = child === cursor || child.contains(document.activeElement);
    if (stays) cursor = child.nextSibling;
    else parent.insertBefore(child, cursor);
  }
}

/** Run `change`, and keep the row that the reader is looking at where it is on the screen. */
export function keepingPlace(parent, change) {
  const onScreen = () =>
    [...parent.children]
      .map((child) => [child, child.getBoundingClientRect()])
      .filter(([, box]) => box.bottom > 0 && box.top < innerHeight);
  // At the top of the list, whatever comes in first should be seen.
  const before = parent.getBoundingClientRect().top < 0 ? onScreen() : [];
  change();
  const shifts = before
    .filter(([child]) => child.isConnected)
    .map(([child, box]) => child.getBoundingClientRect().top - box.top)
    .sort((a, b) => a - b);
  // The median ignores a row that has left for another group.
  const shift = shifts[shifts.length >> 1];
  if (Math.abs(shift) >= 1) scrollBy(0, shift);
}

let toastTimer;

export function toast(text, isProblem = false) {
  const element = byId("toast");
  element.textContent = text;
  element.classList.toggle("alarm", isProblem);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), isProblem ? 12000 : 5000);
}
