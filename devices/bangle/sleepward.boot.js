// Sleepward for Bangle.js 2: counts movement each minute, and advertises the counts, encrypted.
// It runs behind any clock face. docs/devices/bangle.md has the set-up and the packet's layout.
// Espruino lacks parts of JavaScript, such as spread and destructuring, so keep this plain.
(function () {
  const storage = require("Storage");
  const config = storage.readJSON("sleepward.json", true);
  if (!config || typeof AES === "undefined" || !AES.ccmEncrypt) {
    console.log(config ? "Sleepward needs newer firmware" : "Sleepward has no key yet");
    return;
  }

  const SAMPLE_MS = 80, SAMPLES_PER_MINUTE = 750;
  const NOISE_G = 0.175, COUNTS_PER_G = 25;
  const MAX_CODE = 253, CHARGING = 254, UNKNOWN = 255;
  const FORMAT = 0xa0, PAGES = 32, PAGE_MINUTES = 11, TAG_BYTES = 4;
  // Flags, then 24 bytes under Espruino's company id: the whole of a legacy advertisement.
  const PREFIX = [2, 0x01, 0x06, 27, 0xff, 0x90, 0x05];
  const SLOT_MS = 10000, SLOTS_PER_MINUTE = 6, OPEN_SLOTS = 12;
  const CLOSED = {interval: 1000, connectable: false, scannable: false, whenConnected: true};
  const OPEN = {interval: 375, connectable: true, scannable: true, showName: true};

  let state = storage.readJSON("sleepward.state", true);
  storage.erase("sleepward.state"); // restored twice, it would use a nonce again
  let movement = state ? state.movement : 0;
  let samples = state ? state.samples : 0;
  let openSlots = 0;

  // A run is a stretch of minutes on an unbroken clock. Its number never repeats, so nor does a
  // nonce. If the number cannot be stored, the watch stays silent.
  function startRun(minute) {
    const run = Math.max(config.run, (storage.readJSON("sleepward.run", true) || 0) + 1);
    if (!storage.writeJSON("sleepward.run", run)) throw new Error("Sleepward cannot store");
    state = {run: run, minute: minute, codes: [], charged: Bangle.isCharging()};
    movement = samples = 0;
  }

  function codeOfMinute() {
    if (state.charged) return CHARGING;
    if (samples < SAMPLES_PER_MINUTE / 2) return UNKNOWN;
    const count = movement * COUNTS_PER_G * SAMPLES_PER_MINUTE / samples;
    return Math.min(Math.round(Math.sqrt(count)), MAX_CODE);
  }

  // Everything that a packet holds is fixed here, since its nonce lasts the whole minute.
  function endMinute() {
    state.codes.unshift(codeOfMinute());
    if (state.codes.length > PAGES * PAGE_MINUTES) state.codes.pop();
    state.battery = E.clip(Math.round(E.getBattery()), 0, 100);
    state.temperature = E.clip(Math.round(E.getTemperature() * 4), 0, 255);
    state.charged = Bangle.isCharging();
    state.minute++;
    movement = samples = 0;
  }

  function threeBytes(number) {
    return [number & 255, (number >> 8) & 255, (number >> 16) & 255];
  }

  function packet(page) {
    const header = [FORMAT | page].concat(threeBytes(state.run), threeBytes(state.minute));
    const codes = state.codes.slice(page * PAGE_MINUTES, (page + 1) * PAGE_MINUTES);
    while (codes.length < PAGE_MINUTES) codes.push(UNKNOWN);
    const content = [state.battery, state.temperature].concat(codes);
    const sealed = AES.ccmEncrypt(content, config.key, header, TAG_BYTES);
    const bytes = new Uint8Array(31);
    bytes.set(PREFIX.concat(header));
    bytes.set(sealed.data, PREFIX.length + header.length);
    bytes.set(sealed.tag, bytes.length - TAG_BYTES);
    return bytes;
  }

  // Every other slot has the newest minutes. The rest go through the older ones in turn.
  function pageOf(slot) {
    const older = Math.ceil(state.codes.length / PAGE_MINUTES) - 1;
    return slot % 2 && older > 0 ? 1 + (slot >> 1) % older : 0;
  }

  function tick() {
    const now = Math.floor(Date.now());
    setTimeout(tick, SLOT_MS - now % SLOT_MS);
    const slot = Math.floor(now / SLOT_MS), minute = Math.floor(slot / SLOTS_PER_MINUTE);
    if (state && minute === state.minute + 1) endMinute();
    if (!state || minute !== state.minute) startRun(minute);
    if (Bangle.isCharging()) state.charged = true;
    else openSlots = 0;

    if (openSlots > 0) openSlots--;
    else if (state.codes.length) NRF.setAdvertising(packet(pageOf(slot)), CLOSED);
    else NRF.setAdvertising({}, CLOSED);
  }

  // It runs 12.5 times a second, and so is most of what the app costs the battery.
  function onSample(sample) {
    "ram";
    samples++;
    if (sample.diff > NOISE_G) movement += sample.diff - NOISE_G;
  }

  // Whoever connects can read the key, so that takes the charger and a press of the button.
  function onButton() {
    if (!Bangle.isCharging()) return;
    openSlots = OPEN_SLOTS;
    NRF.setAdvertising({}, OPEN);
  }

  // Opening another app restarts all JavaScript.
  function onKill() {
    if (!state) return;
    state.movement = movement;
    state.samples = samples;
    storage.writeJSON("sleepward.state", state);
  }

  Bangle.setPollInterval(SAMPLE_MS); // otherwise a still watch drops to 1.25 Hz
  Bangle.on("accel", onSample);
  setWatch(onButton, BTN1, {repeat: true, edge: "rising"});
  E.on("kill", onKill);
  setTimeout(tick, 0); // so that a fault here cannot keep the watch from starting
})();
