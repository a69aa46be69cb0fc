// The page: its keys and buttons, and the text beside the drawings.

import { fileName, readCsv, writeCsv } from "review/csv";
import { clock, night, stageName, UNSCORED } from "review/night";
import { drawOverview, epochAt } from "review/overview";
import { drawTraces } from "review/traces";
import { Work } from "review/work";

const WIDTHS = [1, 3, 5, 9]; // epochs in view

const work = new Work();
const view = { epoch: 0, width: 1, gain: 1 };
const element = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function say(text) {
  element("message").textContent = text;
}

function goTo(epoch, otherwise = "") {
  if (epoch === null) say(otherwise);
  else view.epoch = clamp(epoch, 0, night.model.length - 1);
}

function setStage(stage) {
  work.set(new Map([[view.epoch, stage]]), view.epoch);
  goTo(view.epoch + 1);
}

function widen(steps) {
  view.width = WIDTHS[clamp(WIDTHS.indexOf(view.width) + steps, 0, WIDTHS.length - 1)];
}

function amplify(factor) {
  view.gain = clamp(view.gain * factor, 1 / 64, 64);
}

function download() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([writeCsv(work)], { type: "text/csv" }));
  link.download = fileName;
  link.click();
  work.isDownloaded = true;
  say(`Downloaded ${fileName}.`);
}

async function load(file) {
  try {
    const stages = readCsv(await file.arrayBuffer(), file.name);
    work.set(stages, view.epoch);
    say(`Loaded ${stages.size} reviewed epochs from ${file.name}. Ctrl-Z takes that back.`);
  } catch (error) {
    say(`${file.name} was not loaded: ${error.message}.`);
  }
  element("file").value = "";
  show();
}

const ACTIONS = {
  arrowleft: () => goTo(view.epoch - 1),
  arrowright: () => goTo(view.epoch + 1),
  pageup: () => goTo(view.epoch - 10),
  pagedown: () => goTo(view.epoch + 10),
  home: () => goTo(0),
  end: () => goTo(night.model.length - 1),
  arrowup: () => amplify(Math.SQRT2),
  arrowdown: () => amplify(Math.SQRT1_2),
  "-": () => widen(1),
  "+": () => widen(-1),
  "=": () => widen(-1),
  enter: () => setStage(work.stage(view.epoch)),
  "?": () => setStage(UNSCORED),
  u: () => goTo(work.leastConfident(), "Every staged epoch has been reviewed."),
  d: () => {
    if (night.expert) goTo(work.nextDifference(view.epoch), "No epoch differs from the expert's.");
    else say("There is no expert's hypnogram. Score with --hypnogram to compare.");
  },
  "control+z": () => goTo(work.undo(), "There is nothing to undo."),
  "control+s": download,
  "control+o": () => element("file").click(),
};
for (const [key, stage] of Object.entries(night.keys)) ACTIONS[key] = () => setStage(stage);

function act(name) {
  say("");
  ACTIONS[name]();
  show();
}

function show() {
  const { epoch } = view;
  const stage = work.stage(epoch);
  const minutes = work.minutesByStage();
  const asleep = minutes.slice(1).reduce((sum, value) => sum + value);
  element("epoch").textContent = epoch + 1;
  element("clock").textContent = clock(epoch);
  element("stage").textContent = stageName(stage);
  element("stage").style.borderColor = night.colours[stage] ?? "#8a919e";
  element("source").textContent = work.reviewed.has(epoch) ? "reviewed" : "the model's";
  if (night.expert) element("expert").textContent = stageName(night.expert[epoch]);
  element("reviewed").textContent = work.reviewed.size;
  element("total-sleep").textContent = asleep.toFixed(1);
  night.stages.forEach((_, code) => {
    const share = night.probabilities[epoch][code];
    element(`share-${code}`).textContent = share === null ? "–" : share.toFixed(2);
    element(`bar-${code}`).style.width = `${100 * share}%`;
    element(`minutes-${code}`).textContent = minutes[code].toFixed(1);
  });
  element("not-kept").hidden = work.isKept;
  drawOverview(element("overview"), work, epoch);
  drawTraces(element("traces"), work, view);
}

document.addEventListener("keydown", (event) => {
  const name = (event.ctrlKey || event.metaKey ? "control+" : "") + event.key.toLowerCase();
  const pressesButton = name === "enter" && event.target.matches("button, summary");
  if (!Object.hasOwn(ACTIONS, name) || event.altKey || pressesButton) return;
  event.preventDefault();
  act(name);
});
for (const button of document.querySelectorAll("[data-key]")) {
  button.addEventListener("click", () => {
    act(button.dataset.key);
    button.blur(); // or Enter would press it again, in place of confirming a stage
  });
}
element("overview").addEventListener("click", (event) => {
  goTo(epochAt(event.target, event.offsetX));
  show();
});
element("file").addEventListener("change", (event) => load(event.target.files[0]));
window.addEventListener("resize", show);
window.addEventListener("storage", () => {
  work.restore(); // The same night is open in another tab.
  show();
});
window.addEventListener("beforeunload", (event) => {
  if (!work.isKept && !work.isDownloaded) event.preventDefault();
});

await element("spectrogram").decode();
show();
document.body.dataset.ready = "true";
