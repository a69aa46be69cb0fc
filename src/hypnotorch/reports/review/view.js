// What the traces show: where in the night, how much of it, and how each lead is drawn.

import { night } from "review/night";

const SHORT_SECONDS = 10;
const PAGES = night.epochSeconds > SHORT_SECONDS ? [SHORT_SECONDS] : [];
PAGES.push(...[1, 3, 5, 9].map((epochs) => epochs * night.epochSeconds));
const NOTCHES = [0, 50, 60];

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class View {
  constructor() {
    this.epoch = 0;
    this.part = 0; // of the epoch, where a page is shorter
    this.seconds = night.epochSeconds; // of a page
    this.notch = 0;
    this.leads = night.leads.map(() => ({ gain: 1, isShown: true }));
    this.mark = null; // the epoch at which a range begins
    this.pointer = null;
  }

  // The seconds from the night's first epoch to the page's left edge.
  get begin() {
    const spare = night.epochSeconds - this.seconds;
    const within = spare > 0 ? Math.min(this.part * this.seconds, spare) : spare / 2;
    return this.epoch * night.epochSeconds + within;
  }

  goTo(epoch) {
    this.epoch = clamp(epoch, 0, night.model.length - 1);
    this.part = 0;
  }

  turn(pages) {
    const parts = Math.ceil(night.epochSeconds / this.seconds);
    const page = clamp(this.epoch * parts + this.part + pages, 0, night.model.length * parts - 1);
    [this.epoch, this.part] = [Math.floor(page / parts), page % parts];
  }

  widen(steps) {
    this.seconds = PAGES[clamp(PAGES.indexOf(this.seconds) + steps, 0, PAGES.length - 1)];
    this.part = 0;
  }

  amplify(factor, leads = this.leads) {
    for (const lead of leads) lead.gain = clamp(lead.gain * factor, 1 / 64, 64);
  }

  nextNotch() {
    this.notch = NOTCHES[(NOTCHES.indexOf(this.notch) + 1) % NOTCHES.length];
  }

  covers(epoch) {
    const other = this.mark ?? this.epoch;
    return Math.min(other, this.epoch) <= epoch && epoch <= Math.max(other, this.epoch);
  }
}
