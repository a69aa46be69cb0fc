// The signals around one epoch, with negative upward as sleep is scored.

import { clear, fill, INK, LEFT, MUTED, write } from "review/canvas";
import { clock, night, samples, stageName } from "review/night";

const TOP = 20; // pixels for the times and the stages
const TALLEST_ROW = 260;
const COLOURS = { eog: "#0b5c8f", emg: "#5b4a2f" };
const GUIDE_MICROVOLTS = 75;

// `view` has the `epoch`, how many epochs are shown (`width`), and the `gain`.
export function drawTraces(canvas, work, view) {
  const { context, width, height } = clear(canvas);
  const first = view.epoch - Math.floor(view.width / 2);
  const epochWidth = width / view.width;
  const rowHeight = Math.min((height - TOP) / night.leads.length, TALLEST_ROW);
  const area = { width, epochWidth, rowHeight, bottom: TOP + rowHeight * night.leads.length };
  const shown = Array.from({ length: view.width }, (_, place) => ({
    epoch: first + place,
    left: LEFT + place * epochWidth,
  })).filter(({ epoch }) => epoch in night.model);

  for (const { epoch, left } of shown) drawGrid(context, area, left, epoch, work, view);
  night.leads.forEach((lead, index) => {
    const middle = TOP + rowHeight * (index + 0.5);
    const perMicrovolt = (view.gain * rowHeight) / lead.range;
    drawScale(context, area, lead, middle, perMicrovolt);
    context.save();
    context.beginPath();
    context.rect(LEFT, TOP, width, height);
    context.clip();
    for (const { epoch, left } of shown) {
      drawEpoch(context, area, index, epoch, { left, middle, perMicrovolt });
    }
    context.restore();
  });
}

function drawGrid(context, area, left, epoch, work, view) {
  const isCurrent = epoch === view.epoch;
  if (!isCurrent) fill(context, "#f5f7fa", left, TOP, area.epochWidth, area.bottom - TOP);
  const perSecond = area.epochWidth / night.epochSeconds;
  for (let second = 1; second < night.epochSeconds && perSecond > 4; second++) {
    const colour = second % 5 ? "#e6e9ee" : "#cdd2da";
    fill(context, colour, Math.round(left + second * perSecond), TOP, 1, area.bottom - TOP);
  }
  for (const edge of [left, left + area.epochWidth]) {
    fill(context, "#8a919e", Math.round(edge), 0, 1, area.bottom);
  }
  const label = `${stageName(work.stage(epoch))}  ${area.epochWidth > 110 ? clock(epoch) : ""}`;
  write(context, label, left + 5, TOP / 2, "left", isCurrent ? INK : MUTED);
}

function drawScale(context, area, lead, middle, perMicrovolt) {
  write(context, lead.label, LEFT - 8, middle, "right", INK);
  const guide = GUIDE_MICROVOLTS * perMicrovolt;
  const hasGuide = lead.kind === "eeg" && guide < area.rowHeight && guide > 4;
  for (const y of hasGuide ? [middle - guide / 2, middle + guide / 2] : []) {
    fill(context, "#f0b48a", LEFT, y - 0.5, area.width, 1);
  }
  // Without the guide, the bar is the largest round number that fits half a row.
  const most = area.rowHeight / 2 / perMicrovolt;
  const power = 10 ** Math.floor(Math.log10(most));
  const round = power * ([5, 2].find((factor) => factor * power <= most) ?? 1);
  const microvolts = hasGuide ? GUIDE_MICROVOLTS : Number(round.toPrecision(1));
  const length = microvolts * perMicrovolt;
  fill(context, "#d55e00", LEFT + area.width + 5, middle - length / 2, 2, length);
  write(context, `${microvolts} µV`, LEFT + area.width + 11, middle);
}

function drawEpoch(context, area, index, epoch, { left, middle, perMicrovolt }) {
  const lead = night.leads[index];
  const state = night.leadStates[lead.states[epoch]];
  if (state !== "used") {
    const top = middle - area.rowHeight / 2;
    fill(context, "rgb(138 145 158 / 25%)", left, top, area.epochWidth, area.rowHeight);
    write(context, state, left + 5, top + 10);
  }
  const values = samples(index, epoch);
  const step = area.epochWidth / values.length;
  context.beginPath();
  values.forEach((value, sample) => {
    context.lineTo(left + sample * step, middle + value * perMicrovolt);
  });
  context.strokeStyle = state === "used" ? (COLOURS[lead.kind] ?? INK) : "#9aa1ad";
  context.lineWidth = 1;
  context.stroke();
}
