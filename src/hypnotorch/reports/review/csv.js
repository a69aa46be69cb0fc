// NAME-reviewed.csv: writing it, and reading it again, also after a spreadsheet has saved it.

import { epochOf, night, onset, stageName, UNSCORED } from "review/night";

const NEEDED = ["onset", "duration", "stage", "source"];
const COLUMNS = [...NEEDED, "model_stage", "recording"];
const FEWEST_TO_COMPARE = 20;
const LEAST_AGREEMENT = 0.6; // Two models agree on more of one night, and two nights on less.

export const fileName = `${night.name}-reviewed.csv`;

export function writeCsv(work) {
  const rows = night.model.map((stage, epoch) => [
    onset(epoch),
    night.epochSeconds,
    stageName(work.stage(epoch)),
    work.reviewed.has(epoch) ? "reviewer" : "model",
    stageName(stage),
    night.recording,
  ]);
  return [COLUMNS, ...rows].map((row) => `${row.join(",")}\n`).join("");
}

// Return the reviewer's stages by epoch and a remark, or throw an Error that says what is wrong.
export function readCsv(bytes, name) {
  const rows = readRows(decode(bytes));
  const isKnown = rows.some((row) => row.recording); // Release 0.3 wrote no recording.
  if (rows.some((row) => row.recording && row.recording !== night.recording)) {
    throw new Error(`it is the review of another recording than ${night.name}`);
  }
  const codes = new Map(night.stages.map((stage, code) => [stage.toLowerCase(), code]));
  codes.set("?", UNSCORED);
  const stages = { reviewer: new Map(), model: new Map() };
  let changed = 0;
  for (const row of rows) {
    const epoch = epochOf(number(row.onset));
    const isOnGrid = epoch in night.model && Math.abs(number(row.onset) - onset(epoch)) < 0.01;
    const isAsLong = Math.abs(number(row.duration) - night.epochSeconds) < 0.01;
    if (!isAsLong || Number.isNaN(epoch) || !(isOnGrid || isKnown)) {
      throw new Error(`its row at "${row.onset}" s is no epoch of this night`);
    }
    if (!codes.has(row.stage)) throw new Error(`"${row.stage}" is none of this model's stages`);
    const isChanged = row.model_stage && row.model_stage !== row.stage && row.source !== "reviewer";
    const source = isChanged ? "reviewer" : row.source;
    if (!Object.hasOwn(stages, source)) {
      throw new Error(`the source "${row.source}" is neither reviewer nor model`);
    }
    if (isChanged) changed++;
    if (epoch in night.model) stages[source].set(epoch, codes.get(row.stage));
  }
  const unlike = isKnown ? 0 : checkSameNight(stages, name);
  let remark = changed ? `${changed} of them were changed outside this page.` : "";
  if (unlike) {
    remark = `${unlike} rows with the source "model" differ from this model's, and were not taken.`;
    remark += ' If you changed them, give them the source "reviewer".';
  }
  return { stages: stages.reviewer, remark };
}

// Nights can be equally long. The model's own rows tell them apart, or else the file's name.
// Return how many of those rows differ from this page's.
function checkSameNight({ reviewer, model }, name) {
  if (new Set([...reviewer.keys(), ...model.keys()]).size !== night.model.length) {
    throw new Error(`it does not have this night's ${night.model.length} epochs`);
  }
  const unlike = Array.from(model).filter(([epoch, stage]) => night.model[epoch] !== stage).length;
  if (model.size < FEWEST_TO_COMPARE) {
    if (name.startsWith(`${night.name}-reviewed`)) return unlike;
    throw new Error(`it may be another night's. If it is this one's, name it ${fileName}`);
  }
  if (unlike > (1 - LEAST_AGREEMENT) * model.size) {
    throw new Error("the model's stages in it are not those of this night");
  }
  return unlike;
}

function decode(buffer) {
  const [first, second] = new Uint8Array(buffer);
  let encoding = "utf-8";
  if (first === 0xff || second === 0) encoding = "utf-16le";
  else if (first === 0xfe || first === 0) encoding = "utf-16be";
  return new TextDecoder(encoding).decode(buffer).toLowerCase();
}

function readRows(text) {
  const lines = text.split(/[\r\n]+/).filter((line) => /[\w?]/.test(line));
  const first = lines.findIndex((line) => NEEDED.every((title) => line.includes(title)));
  if (first < 0) throw new Error(`it has no header with ${NEEDED.join(", ")}`);
  const separator = ["\t", ";"].find((sign) => lines[first].includes(sign)) ?? ",";
  const outsideQuotes = new RegExp(`${separator}(?=(?:[^"]*"[^"]*")*[^"]*$)`);
  const [header, ...body] = lines
    .slice(first)
    .map((line) => line.split(outsideQuotes).map((cell) => cell.replaceAll('"', "").trim()));
  return body.map((cells) =>
    Object.fromEntries(COLUMNS.map((title) => [title, cells[header.indexOf(title)] ?? ""])),
  );
}

function number(text) {
  return Number(text.replace(",", ".") || Number.NaN);
}
