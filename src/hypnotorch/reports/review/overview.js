// The whole night: its hypnogram, the model's confidence, and the spectrogram.

import { clear, fill, INK, LEFT, RIGHT, write } from "review/canvas";
import { clock, confidence, night, UNSCORED } from "review/night";

const HYPNOGRAM = { top: 8, height: 56 };
const REVIEWED = { top: 71, height: 5 };
const CONFIDENCE = { top: 79, height: 24 };
const SPECTROGRAM = { top: 107, height: 48 };
const TICKS = 164;
const EXPERT = "#f5c08a";
const LIGHTS = "#0b5c8f";

const count = night.model.length;

export function drawOverview(canvas, work, view) {
  const { context, width } = clear(canvas);
  const x = (epoch) => LEFT + (width * epoch) / count;
  const level = (stage) =>
    HYPNOGRAM.top + (HYPNOGRAM.height * night.levels.indexOf(stage)) / (night.levels.length - 1);

  const bottom = SPECTROGRAM.top + SPECTROGRAM.height;
  if (view.mark !== null) {
    const [first, last] = [view.mark, view.epoch].sort((a, b) => a - b);
    fill(context, "#ffe3a3", x(first), 0, x(last + 1) - x(first), REVIEWED.top);
  }
  if (night.expert) drawHypnogram(context, (at) => night.expert[at], x, level, EXPERT, 3);
  drawHypnogram(context, (at) => work.stage(at), x, level, INK, 1);
  if (night.expert) write(context, "expert", LEFT + width + 5, HYPNOGRAM.top, "left", "#a34700");
  for (const stage of night.levels)
    write(context, night.stages[stage], LEFT - 6, level(stage), "right");

  for (const epoch of work.reviewed.keys()) {
    fill(context, "#009e73", x(epoch), REVIEWED.top, Math.max(width / count, 1.5), REVIEWED.height);
  }
  drawConfidence(context, width);
  const spectrogram = document.getElementById("spectrogram");
  const covered = (width * night.spectrogramSeconds) / (count * night.epochSeconds);
  context.drawImage(spectrogram, LEFT, SPECTROGRAM.top, covered, SPECTROGRAM.height);
  write(context, "Confidence", LEFT - 6, CONFIDENCE.top + 12, "right");
  write(context, "0–30 Hz", LEFT - 6, SPECTROGRAM.top + 24, "right");
  write(context, "reviewed", LEFT + width + 5, REVIEWED.top + 2, "left", "#00785a");
  drawTicks(context, x);
  drawLights(context, x, bottom);
  fill(context, "#d55e00", x(view.epoch + 0.5) - 1, 0, 2, bottom);
}

function drawHypnogram(context, stageOf, x, level, colour, thickness) {
  context.beginPath();
  for (let epoch = 0; epoch < count; epoch++) {
    const stage = stageOf(epoch);
    if (stage === UNSCORED) continue;
    if (epoch === 0 || stageOf(epoch - 1) === UNSCORED) context.moveTo(x(epoch), level(stage));
    else if (stageOf(epoch - 1) !== stage) context.lineTo(x(epoch), level(stage));
    if (stageOf(epoch + 1) !== stage) context.lineTo(x(epoch + 1), level(stage));
  }
  context.strokeStyle = colour;
  context.lineWidth = thickness;
  context.stroke();
}

// Shade what lies outside the time in bed.
function drawLights(context, x, bottom) {
  const [off, on] = night.inBed;
  for (const [first, stop, edge, text] of [
    [0, off, off, "lights off"],
    [on, count, on, "lights on"],
  ]) {
    if (first >= stop) continue;
    fill(context, "rgb(138 145 158 / 25%)", x(first), 0, x(stop) - x(first), bottom);
    fill(context, LIGHTS, x(edge), 0, 1, bottom);
    const side = edge === off ? 1 : -1;
    write(context, text, x(edge) + 4 * side, CONFIDENCE.top + 16, side > 0 ? "left" : "right", INK);
  }
}

export function epochAt(canvas, offsetX) {
  return Math.floor((count * (offsetX - LEFT)) / (canvas.clientWidth - LEFT - RIGHT));
}

// Each column of pixels shows the least confident of its epochs.
function drawConfidence(context, width) {
  for (let column = 0; column < width; column++) {
    const first = Math.floor((count * column) / width);
    const stop = Math.max(Math.floor((count * (column + 1)) / width), first + 1);
    let least = 1;
    for (let epoch = first; epoch < stop; epoch++) least = Math.min(least, confidence(epoch) ?? 0);
    const height = CONFIDENCE.height * least;
    fill(context, "#9cc3de", LEFT + column, CONFIDENCE.top + CONFIDENCE.height - height, 1, height);
  }
}

function drawTicks(context, x) {
  const span = count * night.epochSeconds;
  const step = [60, 300, 900, 3600, 7200, 21600].find((seconds) => span / seconds <= 14) ?? 86400;
  const zero = night.origin + (night.startSeconds ?? 0);
  for (let time = Math.ceil(zero / step) * step - zero; time <= span; time += step) {
    const epoch = time / night.epochSeconds;
    write(context, clock(epoch).slice(0, -3), x(epoch), TICKS, "center");
  }
}
