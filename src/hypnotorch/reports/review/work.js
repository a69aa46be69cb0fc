// The reviewer's stages, and their history of undo and redo.

import { confidence, epochOf, night, onset, UNSCORED } from "review/night";
import { readDecisions, writeDecisions } from "review/storage";

export class Work {
  constructor() {
    this.decisions = new Map(); // as storage.js has them
    this.done = [];
    this.undone = [];
    this.isKept = true;
    this.refresh();
  }

  stage(epoch) {
    return this.reviewed.get(epoch) ?? night.model[epoch];
  }

  get unsaved() {
    return Array.from(this.onsets.values()).filter((at) => !this.decisions.get(at)[1]).length;
  }

  // How many decisions were made on epochs that began at other times.
  get shifted() {
    return Array.from(this.onsets).filter(([epoch, at]) => at !== onset(epoch)).length;
  }

  // Set the stages in a Map by epoch, as one step of the history.
  set(stages, epoch, areInFile = false) {
    this.refresh();
    const changes = Array.from(stages, ([key, stage]) => ({
      at: onset(key),
      before: this.decisions.get(onset(key))?.[0],
      after: stage,
    }));
    this.done.push({ changes, epoch });
    this.undone = [];
    this.apply(changes, "before", "after", areInFile);
  }

  // Each returns the epoch at which its step was taken, or null if there is none.
  undo() {
    return this.replay(this.done, this.undone, "after", "before");
  }

  redo() {
    return this.replay(this.undone, this.done, "before", "after");
  }

  markSaved() {
    for (const at of this.onsets.values()) this.decisions.get(at)[1] = 1;
    this.keep();
  }

  leastConfident() {
    let found = null;
    for (let epoch = 0; epoch < night.model.length; epoch++) {
      if (this.reviewed.has(epoch) || confidence(epoch) === null) continue;
      if (found === null || confidence(epoch) < confidence(found)) found = epoch;
    }
    return found;
  }

  // Return the first epoch from `first` on that passes a test, going round at the end.
  next(first, test) {
    for (let step = 0; step < night.model.length; step++) {
      const epoch = (first + step) % night.model.length;
      if (test(epoch)) return epoch;
    }
    return null;
  }

  differs(epoch) {
    return night.expert[epoch] !== UNSCORED && night.expert[epoch] !== this.stage(epoch);
  }

  minutesInBed() {
    const counts = night.stages.map(() => 0);
    for (let epoch = night.inBed[0]; epoch < night.inBed[1]; epoch++) {
      if (this.stage(epoch) !== UNSCORED) counts[this.stage(epoch)]++;
    }
    return counts.map((count) => (count * night.epochSeconds) / 60);
  }

  // Take in what other tabs have stored, unless this one holds work that could not be stored.
  refresh() {
    try {
      if (this.isKept) this.decisions = readDecisions();
    } catch {
      this.isKept = false;
      this.isUnreadable = true;
    }
    this.index();
  }

  replay(from, to, expected, wanted) {
    const step = from.pop();
    if (!step) return null;
    to.push(step);
    this.refresh();
    this.apply(step.changes, expected, wanted, false);
    return step.epoch;
  }

  apply(changes, expected, wanted, areInFile) {
    for (const change of changes) {
      // An epoch that another tab has decided since then stays as it is.
      if (this.decisions.get(change.at)?.[0] !== change[expected]) continue;
      this.decisions.delete(change.at);
      if (change[wanted] === undefined) continue;
      this.decisions.set(change.at, [change[wanted], Number(areInFile)]);
    }
    this.index();
    this.keep();
  }

  index() {
    const onsets = Array.from(this.decisions.keys(), (at) => [epochOf(at), at]);
    this.onsets = new Map(onsets.filter(([epoch]) => epoch in night.model));
    const stages = Array.from(this.onsets, ([epoch, at]) => [epoch, this.decisions.get(at)[0]]);
    this.reviewed = new Map(stages);
  }

  keep() {
    if (this.isUnreadable) return; // Never write over what this page cannot read.
    try {
      writeDecisions(this.decisions);
      this.isKept = true;
    } catch {
      this.isKept = false;
    }
  }
}
