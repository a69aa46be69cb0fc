// The page: its keys and buttons, and the text beside the drawings.

import { fileName, readCsv, writeCsv } from "review/csv";
import { clock, epochOf, findEpoch, night, onset, stageName, UNSCORED } from "review/night";
import { drawOverview, epochAt } from "review/overview";
import { place } from "review/storage";
import { drawTraces } from "review/traces";
import { View } from "review/view";
import { Work } from "review/work";

const LAST = night.model.length - 1;
const DIGITS = { 0: "w", 4: "r", 5: "r" }; // REM is 4 in some labs and 5 in others.

const work = new Work();
const view = new View();
const element = (id) => document.getElementById(id);
let decided = null; // the epoch that the last key gave a stage

function say(text) {
  element("message").textContent = text;
}

function goTo(epoch, otherwise = "") {
  if (epoch === null) say(otherwise);
  else view.goTo(epoch);
}

// A decision moves on by itself, to an epoch that a search must not skip.
function search(test, otherwise) {
  goTo(work.next((decided ?? view.epoch) + 1, test), otherwise);
}

// Give the epoch or the marked range a stage, or without one confirm what it has.
function decide(stage) {
  if (decided === LAST) {
    say("That was the last epoch. To change it, press End first.");
    return;
  }
  const epochs = Array.from(night.model.keys()).filter((epoch) => view.covers(epoch));
  work.set(new Map(epochs.map((epoch) => [epoch, stage ?? work.stage(epoch)])), view.epoch);
  if (epochs.length > 1) say(`${epochs.length} epochs are reviewed.`);
  view.mark = null;
  decided = epochs.at(-1);
  view.goTo(decided + 1);
}

function download() {
  work.refresh();
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([writeCsv(work)], { type: "text/csv" }));
  link.download = fileName;
  link.click();
  work.markSaved();
  say(`Downloaded ${fileName}.`);
}

async function load(file) {
  try {
    const { stages, remark } = readCsv(await file.arrayBuffer(), file.name);
    work.refresh();
    const clashes = Array.from(stages.keys()).filter(
      (epoch) => work.reviewed.has(epoch) && work.stage(epoch) !== stages.get(epoch),
    );
    const question = `${file.name} differs from ${clashes.length} of your decisions.`;
    if (clashes.length && !confirm(`${question} OK replaces them, and Cancel keeps yours.`)) {
      for (const epoch of clashes) stages.delete(epoch);
    }
    work.set(stages, view.epoch, true);
    say(`Loaded ${stages.size} reviewed epochs from ${file.name}. ${remark}`);
  } catch (error) {
    say(`${file.name} was not loaded: ${error.message}.`);
  }
  element("file").value = "";
  show();
}

const DECISIONS = { enter: () => decide(), "?": () => decide(UNSCORED) };
for (const [key, stage] of Object.entries(night.keys)) DECISIONS[key] = () => decide(stage);
for (const [digit, key] of Object.entries(DIGITS)) DECISIONS[digit] = DECISIONS[key];

const ACTIONS = {
  ...DECISIONS,
  arrowleft: () => view.turn(-1),
  arrowright: () => view.turn(1),
  pageup: () => goTo(view.epoch - 10),
  pagedown: () => goTo(view.epoch + 10),
  home: () => goTo(0),
  end: () => goTo(LAST),
  arrowup: () => view.amplify(Math.SQRT2),
  arrowdown: () => view.amplify(Math.SQRT1_2),
  "-": () => view.widen(1),
  "+": () => view.widen(-1),
  "=": () => view.widen(-1),
  f: () => view.nextNotch(),
  g: () => element("go").select(),
  m: () => {
    view.mark = view.mark === null ? view.epoch : null;
    if (view.mark !== null) say("Go to the range's other end, and press a stage's key.");
  },
  escape: () => {
    view.mark = null;
  },
  n: () => search((epoch) => !work.reviewed.has(epoch), "Every epoch has been reviewed."),
  u: () => goTo(work.leastConfident(), "Every staged epoch has been reviewed."),
  d: () => {
    if (night.expert) search((epoch) => work.differs(epoch), "No epoch differs from the expert's.");
    else say("There is no expert's hypnogram. Score with --hypnogram to compare.");
  },
  "control+z": () => goTo(work.undo(), "There is nothing to undo."),
  "control+y": () => goTo(work.redo(), "There is nothing to redo."),
  "control+s": download,
  "control+o": () => element("file").click(),
};

function act(action) {
  say("");
  action();
  if (!Object.values(DECISIONS).includes(action)) decided = null;
  place.write(onset(view.epoch));
  show();
}

function keyName(event) {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey) return `control+${key === "z" && event.shiftKey ? "y" : key}`;
  // A French keyboard has other signs on its row of digits.
  return Object.hasOwn(ACTIONS, key) ? key : event.code.match(/^Digit(\d)$/)?.[1];
}

function show() {
  const { epoch } = view;
  const stage = work.stage(epoch);
  const minutes = work.minutesInBed();
  const asleep = minutes.slice(1).reduce((sum, value) => sum + value);
  element("epoch").textContent = epoch + 1;
  element("clock").textContent = clock(epoch);
  element("stage").textContent = stageName(stage);
  element("stage").style.borderColor = night.colours[stage] ?? "#8a919e";
  element("source").textContent = work.reviewed.has(epoch) ? "reviewed" : "the model's";
  if (night.expert) element("expert").textContent = stageName(night.expert[epoch]);
  element("reviewed").textContent = work.reviewed.size;
  element("unsaved").textContent = work.unsaved;
  element("notch").textContent = view.notch ? `${view.notch} Hz` : "off";
  element("total-sleep").textContent = asleep.toFixed(1);
  night.stages.forEach((_, code) => {
    const share = night.probabilities[epoch][code];
    element(`share-${code}`).textContent = share === null ? "–" : share.toFixed(2);
    element(`bar-${code}`).style.width = `${100 * share}%`;
    element(`minutes-${code}`).textContent = minutes[code].toFixed(1);
  });
  element("not-kept").hidden = work.isKept;
  drawOverview(element("overview"), work, view);
  drawTraces(element("traces"), work, view);
}

document.addEventListener("keydown", (event) => {
  const name = keyName(event);
  if (event.target === element("go")) {
    const epoch = findEpoch(event.target.value);
    if (name === "enter") act(() => goTo(epoch, "This night has no such epoch or time."));
    if (name === "enter" || name === "escape") event.target.blur();
    return;
  }
  const pressesButton = name === "enter" && event.target.matches("button, summary");
  if (!Object.hasOwn(ACTIONS, name) || event.altKey || pressesButton) return;
  event.preventDefault();
  act(ACTIONS[name]);
});
document.addEventListener("click", (event) => {
  const { key, lead, factor } = event.target.dataset;
  // Or Enter would press it again, in place of confirming a stage.
  if (event.detail && document.activeElement !== element("go")) document.activeElement.blur();
  if (key) act(ACTIONS[key]);
  if (factor) act(() => view.amplify(Number(factor), [view.leads[lead]]));
  else if (lead) act(() => Object.assign(view.leads[lead], { isShown: event.target.checked }));
});
element("overview").addEventListener("click", (event) => {
  act(() => goTo(epochAt(event.target, event.offsetX)));
});
for (const type of ["pointermove", "pointerleave"]) {
  element("traces").addEventListener(type, (event) => {
    view.pointer = type === "pointermove" ? { x: event.offsetX, y: event.offsetY } : null;
    drawTraces(element("traces"), work, view);
  });
}
element("file").addEventListener("change", (event) => load(event.target.files[0]));
window.addEventListener("resize", show);
window.addEventListener("storage", () => {
  work.refresh(); // The same night is open in another tab.
  show();
});
window.addEventListener("beforeunload", (event) => {
  if (work.unsaved) event.preventDefault();
});

view.goTo(epochOf(place.read() ?? night.origin));
if (work.shifted) {
  say(`${work.shifted} decisions were made on shifted epochs, and stand on the nearest ones.`);
}
await element("spectrogram").decode();
show();
document.body.dataset.ready = "true";
