// The night that this page was written for, and its signals.

export const night = JSON.parse(document.getElementById("night").textContent);
export const UNSCORED = -1;

const DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
const VALUES = new Uint8Array(128);
for (let digit = 0; digit < DIGITS.length; digit++) VALUES[DIGITS.charCodeAt(digit)] = digit;

const texts = Array.from(document.querySelectorAll(".samples"), (node) => node.textContent);

// Return one epoch of a lead in µV. A sample is two digits, in steps that suit its epoch.
export function samples(leadIndex, epoch) {
  const lead = night.leads[leadIndex];
  const text = texts[leadIndex];
  const result = new Float32Array(lead.samplesPerEpoch);
  for (let sample = 0; sample < result.length; sample++) {
    const at = 2 * (epoch * result.length + sample);
    const value = 64 * VALUES[text.charCodeAt(at)] + VALUES[text.charCodeAt(at + 1)];
    result[sample] = (value - 2048) * lead.steps[epoch];
  }
  return result;
}

export function stageName(code) {
  return code === UNSCORED ? "?" : night.stages[code];
}

export function confidence(epoch) {
  return night.model[epoch] === UNSCORED ? null : night.probabilities[epoch][night.model[epoch]];
}

export function onset(epoch) {
  return Number((night.origin + epoch * night.epochSeconds).toFixed(6));
}

// Return the epoch that an epoch with this onset mostly covers.
export function epochOf(seconds) {
  return Math.floor((seconds - night.origin) / night.epochSeconds + 0.5);
}

// Return the epoch of a number like 412 or of a clock time like 02:30, or null.
export function findEpoch(text) {
  const time = text.trim().match(/^(\d+)[:.](\d\d)(?:[:.](\d\d))?$/);
  let epoch = /^\s*\d+\s*$/.test(text) ? Number(text) - 1 : null;
  if (time) {
    const seconds = 3600 * time[1] + 60 * time[2] + Number(time[3] ?? 0);
    const since = seconds - night.origin - Math.floor(night.startSeconds ?? 0);
    const elapsed = night.startSeconds === null ? since : (since + 2 * 86400) % 86400;
    epoch = Math.floor(elapsed / night.epochSeconds);
  }
  return epoch in night.model ? epoch : null;
}

// Return the clock time of an epoch, or without a clock the time since the recording began.
export function clock(epoch) {
  const seconds = Math.floor(onset(epoch) + (night.startSeconds ?? 0));
  const hours = Math.floor(seconds / 3600);
  const parts = [
    night.startSeconds === null ? hours : hours % 24,
    (seconds / 60) % 60,
    seconds % 60,
  ];
  return parts.map((part) => String(Math.floor(part)).padStart(2, "0")).join(":");
}
