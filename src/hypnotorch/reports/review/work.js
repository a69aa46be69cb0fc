// The reviewer's stages, their undo history, and keeping them in the browser.

import { confidence, night, UNSCORED } from "review/night";

// The id is a digest of the recording, the grid and the stage set, so no other night has this key.
const KEY = `hypnotorch-review-${night.id}`;

export class Work {
  constructor() {
    this.reviewed = new Map(); // the stage of each epoch that a person set or confirmed
    this.history = [];
    this.isKept = true;
    this.isDownloaded = true;
    this.restore();
  }

  stage(epoch) {
    return this.reviewed.get(epoch) ?? night.model[epoch];
  }

  // Set the stages in a Map by epoch, as one step of the history.
  set(stages, epoch) {
    const before = Array.from(stages.keys(), (key) => [key, this.reviewed.get(key)]);
    this.history.push({ before, epoch });
    for (const [key, stage] of stages) this.reviewed.set(key, stage);
    this.changed();
  }

  // Take back the last step, and return the epoch at which it was taken.
  undo() {
    const step = this.history.pop();
    if (!step) return null;
    for (const [key, stage] of step.before) {
      if (stage === undefined) this.reviewed.delete(key);
      else this.reviewed.set(key, stage);
    }
    this.changed();
    return step.epoch;
  }

  leastConfident() {
    let found = null;
    for (let epoch = 0; epoch < night.model.length; epoch++) {
      if (this.reviewed.has(epoch) || confidence(epoch) === null) continue;
      if (found === null || confidence(epoch) < confidence(found)) found = epoch;
    }
    return found;
  }

  nextDifference(after) {
    for (let step = 1; step <= night.model.length; step++) {
      const epoch = (after + step) % night.model.length;
      const expert = night.expert[epoch];
      if (expert !== UNSCORED && expert !== this.stage(epoch)) return epoch;
    }
    return null;
  }

  minutesByStage() {
    const counts = night.stages.map(() => 0);
    for (let epoch = 0; epoch < night.model.length; epoch++) {
      if (this.stage(epoch) !== UNSCORED) counts[this.stage(epoch)]++;
    }
    return counts.map((count) => (count * night.epochSeconds) / 60);
  }

  // Read what the browser has kept. Writing it back shows at once whether it can keep more.
  restore() {
    try {
      this.reviewed = new Map(JSON.parse(localStorage.getItem(KEY) ?? "[]"));
      this.keep();
    } catch {
      this.isKept = false;
    }
  }

  changed() {
    this.isDownloaded = false;
    this.keep();
  }

  keep() {
    try {
      localStorage.setItem(KEY, JSON.stringify(Array.from(this.reviewed)));
      this.isKept = true;
    } catch {
      this.isKept = false;
    }
  }
}
