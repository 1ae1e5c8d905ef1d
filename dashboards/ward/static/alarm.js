// Gets attention: a sound and a browser notification for urgent alerts, and when nobody is watched.

import { byId, setText } from "./dom.js";
import { openAlerts } from "./filters.js";
import { onSoundChange, play, setMuted, soundState, unblock } from "./sound.js";

const REPEAT_MS = { urgent: 20000, fault: 60000 };
// A restart of the service, or a walk between two access points, wakes nobody.
const FAULT_GRACE_MS = 20000;
const LAST_TONE_MS = 1500;
const LABELS = { on: "Sound on", muted: "Muted", blocked: "Sound off" };
const PERMISSIONS = {
  granted: "Notifications are on.",
  default: "Notifications are off.",
  denied: "Notifications are blocked. Allow them in the browser’s settings for this site.",
  insecure: "Notifications need an https address, and a browser that has them. Ask IT.",
};

const raised = new Map(); // by key: its notification, and when it last sounded
let faultSince = null;
let silencedFault = null;
let fault = null;

const permission = () => (isSecureContext && window.Notification?.permission) || "insecure";

function notify(tag, title, body) {
  if (permission() !== "granted") return null;
  try {
    const options = { tag, body, requireInteraction: true, silent: soundState() === "muted" };
    return Object.assign(new Notification(title, options), { onclick: () => focus() });
  } catch {
    return null; // a phone's browser shows them only for an installed app
  }
}

function causes() {
  // A locked screen shows a notification to anyone, so it says who, but not what.
  const urgent = openAlerts()
    .filter((alert) => alert.sounds)
    .map(({ id, updates, heading, about }) => [`${id}-${updates.length}`, "urgent", `${heading || "New"} alert`, about]);
  const lasts = fault && fault !== silencedFault && Date.now() - faultSince >= FAULT_GRACE_MS;
  return lasts ? [...urgent, [fault, "fault", fault, "Check on residents in person."]] : urgent;
}

/** `headline` says why residents are not being watched, if so. Returns whether an alarm is on. */
export function updateAlarm(headline) {
  const now = Date.now();
  fault = headline || null;
  faultSince = fault ? Math.min(faultSince ?? now, now) : null;
  if (!fault) silencedFault = null;
  const current = causes();
  const keys = new Set(current.map(([key]) => key));
  for (const [key, { notification }] of raised) {
    if (keys.has(key)) continue;
    notification?.close();
    raised.delete(key);
  }
  for (const [key, kind, title, body] of current) {
    if (!raised.has(key)) raised.set(key, { kind, soundedAt: -Infinity });
    raised.get(key).notification ??= notify(key, title, body);
  }
  const all = [...raised.values()];
  const due = all.find(({ kind, soundedAt }) => Math.abs(now - soundedAt) >= REPEAT_MS[kind]);
  if (due && play(due.kind)) for (const each of all) each.soundedAt = now;
  renderSound();
  return raised.size > 0;
}

export const isFaultSounding = () => raised.has(fault);

/** The login form watches nobody, so say so before it replaces the page. */
export async function announceLoginEnded() {
  notify("login", "Your Sleepward login has ended.", "No alerts are shown until you log in again.");
  if (play("fault")) await new Promise((resolve) => setTimeout(resolve, LAST_TONE_MS));
}

function renderSound() {
  const state = soundState();
  if (byId("sound").dataset.state !== state) byId("sound").dataset.state = state;
  setText(byId("sound"), LABELS[state]);
  setText(byId("mute"), state === "muted" ? "Turn sound on" : "Mute");
  byId("test-sound").hidden = state === "muted";
  setText(byId("notification-state"), PERMISSIONS[permission()]);
  byId("allow-notifications").hidden = permission() !== "default";
}

const changed = () => dispatchEvent(new Event("refresh"));
onSoundChange(renderSound);

export const alarmActions = {
  sound: () => byId("sound-dialog").showModal(),
  testSound: () => unblock().then(() => play("urgent")),
  toggleMute() {
    setMuted(soundState() !== "muted");
    renderSound();
    changed();
  },
  unblockSound: () => unblock().then(changed),
  silenceFault() {
    silencedFault = fault;
    changed();
  },
  allowNotifications: () => Notification.requestPermission().then(changed),
};
