// The decisions that the browser keeps, by the onsets of their epochs. Reading never writes.

import { night } from "review/night";

// The id is a digest of the recording, the epochs' length and the stage set.
const KEY = `hypnotorch-review-${night.id}`;
const VERSION = 2;

// Return a Map from each onset to [stage, whether it is in a file], with the latest last.
export function readDecisions() {
  const found = new Map();
  for (const [id, origin] of Object.entries(night.earlierIds)) {
    for (const [epoch, stage] of read(`hypnotorch-review-${id}`) ?? []) {
      found.set(Number((origin + epoch * night.epochSeconds).toFixed(6)), [stage, 0]);
    }
  }
  const kept = read(KEY) ?? { version: VERSION, decisions: [] };
  if (kept.version > VERSION) throw new Error("A newer release has stored this work.");
  for (const [onset, ...decision] of kept.decisions) {
    found.delete(onset);
    found.set(onset, decision);
  }
  return found;
}

export function writeDecisions(decisions) {
  const rows = Array.from(decisions, ([onset, decision]) => [onset, ...decision]);
  localStorage.setItem(KEY, JSON.stringify({ version: VERSION, decisions: rows }));
}

// Where the work stopped, as an onset. Losing it does no harm.
export const place = {
  read() {
    try {
      return read(`${KEY}-place`);
    } catch {
      return null;
    }
  },
  write(onset) {
    try {
      localStorage.setItem(`${KEY}-place`, onset);
    } catch {}
  },
};

function read(key) {
  return JSON.parse(localStorage.getItem(key));
}
