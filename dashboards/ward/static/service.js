// Requests to the service. Addresses are relative, so that a proxy may put it under any path.

const READ_MS = 10000;
const CHANGE_MS = 60000; // moving a device can move a month of epochs

export async function request(path, { method = "GET", query = {}, headers, body, accept = [] } = {}) {
  const url = new URL(path, location.origin + location.pathname);
  for (const [name, value] of Object.entries(query)) if (value) url.searchParams.set(name, value);
  let response, text;
  try {
    response = await fetch(url, {
      method,
      headers: { "X-Sleepward-Page": "1", ...(body && { "Content-Type": "application/json" }), ...headers },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(method === "GET" ? READ_MS : CHANGE_MS),
    });
    text = await response.text();
  } catch {
    throw new Error("Sleepward does not answer.");
  }
  const isJson = response.headers.get("Content-Type")?.includes("json");
  const answer = isJson && text ? JSON.parse(text) : null;
  if (response.ok || accept.includes(response.status)) return answer;
  const reason = answer?.detail ?? `Sleepward answered with error ${response.status}`;
  const sentence = `${reason[0].toUpperCase()}${reason.slice(1)}.`;
  throw Object.assign(new Error(sentence), { status: response.status });
}

let lastChange;

export function api(path, options) {
  const answer = request(`api/v1/${path}`, options);
  if (options?.method) lastChange = answer;
  return answer;
}

export const untilChangesEnd = () => Promise.allSettled([lastChange]);

/** Leave the ward for the login form, which then says that nobody is watching. */
export function leaveForLogin() {
  history.replaceState({ hasEnded: true }, "");
  location.reload();
}

export function takeEndedNote() {
  const hasEnded = Boolean(history.state?.hasEnded);
  history.replaceState(null, "");
  return hasEnded;
}

export const residentPath = (site, id) => `sites/${site}/residents/${id}`;

export const residentLink = (site, id) => `#/residents/${site}/${id}`;

export const nameOf = (resident) => resident.display_name ?? resident.id;

// The service gives times at the site's offset. Parsing them would bring in the browser's zone.
export const localTime = (iso) => (iso ? `${iso.slice(0, 10)} ${iso.slice(11, 16)}` : "never");

/** A field's time on the site's clock, with its offset. Null if the field is empty. */
export const siteTime = async (site, local) =>
  local ? api(`page/sites/${site}/time`, { query: { local } }) : null;

export const siteSpan = async (site, { since, until }) => ({
  since: await siteTime(site, since.value),
  until: await siteTime(site, until.value),
});
