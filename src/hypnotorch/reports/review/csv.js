// NAME-reviewed.csv: writing it, and reading it again, also after a spreadsheet has saved it.

import { night, onset, stageName, UNSCORED } from "review/night";

const COLUMNS = ["onset", "duration", "stage", "source"];
const FEWEST_TO_COMPARE = 20;
const LEAST_AGREEMENT = 0.6; // Two models agree on more of one night, and two nights on less.

export const fileName = `${night.name}-reviewed.csv`;

export function writeCsv(work) {
  const rows = night.model.map((_, epoch) => [
    onset(epoch),
    night.epochSeconds,
    stageName(work.stage(epoch)),
    work.reviewed.has(epoch) ? "reviewer" : "model",
  ]);
  return [COLUMNS, ...rows].map((row) => `${row.join(",")}\n`).join("");
}

// Return the reviewer's stages by epoch, or throw an Error that says what is wrong.
export function readCsv(bytes, name) {
  const rows = readRows(decode(bytes));
  const codes = new Map(night.stages.map((stage, code) => [stage.toLowerCase(), code]));
  codes.set("?", UNSCORED);
  const stages = { reviewer: new Map(), model: new Map() };
  for (const row of rows) {
    const epoch = Math.round((number(row.onset) - night.origin) / night.epochSeconds);
    const fits =
      epoch in night.model &&
      Math.abs(number(row.onset) - onset(epoch)) < 0.01 &&
      Math.abs(number(row.duration) - night.epochSeconds) < 0.01;
    if (!fits) throw new Error(`its row at "${row.onset}" s is no epoch of this night`);
    if (!codes.has(row.stage)) throw new Error(`"${row.stage}" is none of this model's stages`);
    if (!Object.hasOwn(stages, row.source)) {
      throw new Error(`the source "${row.source}" is neither reviewer nor model`);
    }
    stages[row.source].set(epoch, codes.get(row.stage));
  }
  if (new Set([...stages.reviewer.keys(), ...stages.model.keys()]).size !== night.model.length) {
    throw new Error(`it does not have this night's ${night.model.length} epochs`);
  }
  checkSameNight(stages.model, name);
  return stages.reviewer;
}

// Nights can be equally long. The model's own rows tell them apart, or else the file's name.
function checkSameNight(modelStages, name) {
  if (modelStages.size < FEWEST_TO_COMPARE) {
    if (name.startsWith(`${night.name}-reviewed`)) return;
    throw new Error(`it may be another night's. If it is this one's, name it ${fileName}`);
  }
  const alike = Array.from(modelStages).filter(([epoch, stage]) => night.model[epoch] === stage);
  if (alike.length < LEAST_AGREEMENT * modelStages.size) {
    throw new Error("the model's stages in it are not those of this night");
  }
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
  const first = lines.findIndex((line) => COLUMNS.every((title) => line.includes(title)));
  if (first < 0) throw new Error(`it has no header with ${COLUMNS.join(", ")}`);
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
