// The whole night: its hypnogram, the model's confidence, and the spectrogram.

import { clear, fill, INK, LEFT, RIGHT, write } from "review/canvas";
import { clock, confidence, night, UNSCORED } from "review/night";

const HYPNOGRAM = { top: 8, height: 56 };
const REVIEWED = { top: 71, height: 5 };
const CONFIDENCE = { top: 79, height: 24 };
const SPECTROGRAM = { top: 107, height: 48 };
const TICKS = 164;

const count = night.model.length;

export function drawOverview(canvas, work, current) {
  const { context, width } = clear(canvas);
  const x = (epoch) => LEFT + (width * epoch) / count;
  const level = (stage) =>
    HYPNOGRAM.top + (HYPNOGRAM.height * night.levels.indexOf(stage)) / (night.levels.length - 1);

  context.beginPath();
  for (let epoch = 0; epoch < count; epoch++) {
    const stage = work.stage(epoch);
    if (stage === UNSCORED) continue;
    if (epoch === 0 || work.stage(epoch - 1) === UNSCORED) context.moveTo(x(epoch), level(stage));
    else if (work.stage(epoch - 1) !== stage) context.lineTo(x(epoch), level(stage));
    if (work.stage(epoch + 1) !== stage) context.lineTo(x(epoch + 1), level(stage));
  }
  context.strokeStyle = INK;
  context.stroke();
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
  fill(context, "#d55e00", x(current + 0.5) - 1, 0, 2, SPECTROGRAM.top + SPECTROGRAM.height);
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
