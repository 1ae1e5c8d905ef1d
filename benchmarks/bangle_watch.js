// Runs the Bangle.js app under Node, on a stand-in for the parts of Espruino that it uses.
// Reads a scenario as JSON (see bangle_watch.py), and prints each advertisement that the app sets.
const crypto = require("node:crypto");
const fs = require("node:fs");
const path = require("node:path");

const APP = path.join(__dirname, "../devices/bangle/sleepward.boot.js");
const SAMPLE_MS = 80;
const scenario = JSON.parse(fs.readFileSync(0, "utf8"));
const files = new Map();
const advertised = [];
let elapsed = 0, clock = scenario.clock * 1000, charging = false, isFull = false;
let timers, listeners;

const storage = {
  readJSON: (name) => (files.has(name) ? JSON.parse(files.get(name)) : undefined),
  writeJSON: (name, value) => !isFull && !!files.set(name, JSON.stringify(value)),
  erase: (name) => files.delete(name),
};

function ccmEncrypt(message, key, nonce, authTagLength) {
  const cipher = crypto.createCipheriv(
    "aes-128-ccm", Buffer.from(key), Buffer.from(nonce), {authTagLength});
  const data = Buffer.concat([cipher.update(Buffer.from(message)), cipher.final()]);
  return {data: [...data], tag: [...cipher.getAuthTag()]};
}

const on = (name, listener) => (listeners[name] = listener);
const espruino = {
  require: (name) => ({Storage: storage})[name],
  console: {log: console.error},
  Date: {now: () => clock + elapsed},
  setTimeout: (run, ms) => timers.push({run, at: elapsed + ms}),
  setWatch: (listener) => on("button", listener),
  BTN1: {},
  AES: {ccmEncrypt},
  Bangle: {on, isCharging: () => charging, setPollInterval() {}},
  E: {
    on,
    clip: (value, low, high) => Math.min(Math.max(value, low), high),
    // Both waver, as real readings do.
    getBattery: () => 84 - (Math.floor(elapsed / 10000) % 2),
    getTemperature: () => 31.5 - (Math.floor(elapsed / 10000) % 2),
  },
  NRF: {
    setAdvertising(data, options) {
      const bytes = Buffer.from(data instanceof Uint8Array ? data : []);
      advertised.push([elapsed / 1000, bytes.toString("hex"), options.connectable]);
    },
  },
};

function evaluate(code) {
  new Function(...Object.keys(espruino), code)(...Object.values(espruino));
}

function boot() {
  [timers, listeners] = [[], {}];
  evaluate(fs.readFileSync(APP, "utf8"));
}

const actions = {
  type: evaluate,
  charge: (value) => (charging = value),
  fill_storage: (value) => (isFull = value),
  press: () => listeners.button(),
  set_clock: (seconds) => (clock = seconds * 1000 - elapsed),
  open_app: () => (listeners.kill?.(), boot()),
  reboot: boot,
};

function runTimers() {
  const due = timers.filter((timer) => timer.at <= elapsed);
  timers = timers.filter((timer) => timer.at > elapsed);
  for (const timer of due) {
    try {
      timer.run();
    } catch (error) { // Espruino prints it, and goes on
      console.error(error.message);
    }
  }
}

boot();
for (const diff of scenario.diffs) {
  while (scenario.events.length && scenario.events[0][0] * 1000 <= elapsed) {
    const [, action, value] = scenario.events.shift();
    actions[action](value);
  }
  runTimers();
  if (diff !== null) listeners.accel?.({diff});
  elapsed += SAMPLE_MS;
}
console.log(JSON.stringify(advertised));
