// The alarm's tones, and whether they can be heard. They are synthesised, so no file must load.

const TONES = { urgent: [880, 1109, 1319, 0, 880, 1109, 1319], fault: [660, 0, 440, 0, 660, 0, 440] };
const TONE_SECONDS = 0.18;

const audio = new AudioContext();
let isMuted = false;
try {
  isMuted = localStorage.getItem("muted") === "true";
} catch {} // storage is switched off: the choice lasts until the page is loaded again

/** "blocked": a browser keeps a page silent until someone has touched it. */
export const soundState = () => (isMuted ? "muted" : audio.state === "running" ? "on" : "blocked");

export const onSoundChange = (listener) => audio.addEventListener("statechange", listener);

export function setMuted(muted) {
  isMuted = muted;
  try {
    localStorage.setItem("muted", muted);
  } catch {}
}

/** Returns whether it could be played. */
export function play(kind) {
  if (soundState() !== "on") return false;
  TONES[kind].forEach((frequency, place) => {
    if (!frequency) return;
    const start = audio.currentTime + place * TONE_SECONDS;
    const tone = new OscillatorNode(audio, { type: "triangle", frequency });
    const volume = new GainNode(audio, { gain: 0 });
    volume.gain.setValueAtTime(0, start);
    volume.gain.linearRampToValueAtTime(0.8, start + 0.02);
    volume.gain.linearRampToValueAtTime(0, start + TONE_SECONDS);
    tone.connect(volume).connect(audio.destination);
    tone.start(start);
    tone.stop(start + TONE_SECONDS);
  });
  return true;
}

export const unblock = () => audio.resume();

for (const type of ["click", "keydown"]) addEventListener(type, unblock, { capture: true });
// Another tab of this browser was muted or unmuted.
addEventListener("storage", ({ key, newValue }) => key === "muted" && (isMuted = newValue === "true"));
