// The signals around one epoch, with negative upward as sleep is scored.

import { clear, fill, INK, LEFT, MUTED, write } from "review/canvas";
import { clock, night, stageName } from "review/night";
import { notched } from "review/notch";

const TOP = 20; // pixels for the times and the stages
const TALLEST_ROW = 260;
const COLOURS = { eog: "#0b5c8f", emg: "#5b4a2f", other: "#6a3d9a" };
const GUIDE_MICROVOLTS = 75;
const RULER_SECONDS = 0.5;

export function drawTraces(canvas, work, view) {
  const { context, width, height } = clear(canvas);
  const perSecond = width / view.seconds;
  const epochWidth = perSecond * night.epochSeconds;
  const rows = Array.from(night.leads.keys()).filter((index) => view.leads[index].isShown);
  const rowHeight = Math.min((height - TOP) / rows.length, TALLEST_ROW);
  const area = { width, epochWidth, rowHeight, bottom: TOP + rowHeight * rows.length };
  const first = Math.floor(view.begin / night.epochSeconds + 1e-6);
  const shown = Array.from({ length: Math.ceil(width / epochWidth - 1e-6) }, (_, place) => ({
    epoch: first + place,
    left: LEFT + (first + place) * epochWidth - view.begin * perSecond,
  })).filter(({ epoch }) => epoch in night.model);
  const layout = rows.map((index, row) => ({
    index,
    middle: TOP + rowHeight * (row + 0.5),
    perMicrovolt: (view.leads[index].gain * rowHeight) / night.leads[index].range,
  }));

  context.save();
  context.beginPath();
  context.rect(LEFT, 0, width + 1, height);
  context.clip();
  for (const { epoch, left } of shown) drawGrid(context, area, left, epoch, work, view);
  context.restore();
  for (const row of layout) {
    drawScale(context, area, night.leads[row.index], row.middle, row.perMicrovolt);
    context.save();
    context.beginPath();
    context.rect(LEFT, TOP, width, height);
    context.clip();
    for (const { epoch, left } of shown) drawEpoch(context, area, epoch, left, row, view.notch);
    context.restore();
  }
  const pointed = view.pointer && layout[Math.floor((view.pointer.y - TOP) / rowHeight)];
  if (pointed) drawRuler(context, view.pointer, RULER_SECONDS * perSecond, pointed);
}

// A box under the pointer, against which slow waves and spindles are measured.
function drawRuler(context, { x, y }, width, { index, perMicrovolt }) {
  const inMicrovolts = night.leads[index].unit === "µV";
  const height = inMicrovolts ? GUIDE_MICROVOLTS * perMicrovolt : 1;
  context.strokeStyle = "#d55e00";
  context.strokeRect(x, y - height / 2, width, height);
  const text = `${RULER_SECONDS} s${inMicrovolts ? `, ${GUIDE_MICROVOLTS} µV` : ""}`;
  write(context, text, x, y - height / 2 - 8, "left", "#a34700");
}

function drawGrid(context, area, left, epoch, work, view) {
  const isCurrent = epoch === view.epoch;
  const shade = view.mark !== null && view.covers(epoch) ? "#fff6e0" : !isCurrent && "#f5f7fa";
  if (shade) fill(context, shade, left, TOP, area.epochWidth, area.bottom - TOP);
  const perSecond = area.epochWidth / night.epochSeconds;
  for (let second = 1; second < night.epochSeconds && perSecond > 4; second++) {
    const colour = second % 5 ? "#e6e9ee" : "#cdd2da";
    fill(context, colour, Math.round(left + second * perSecond), TOP, 1, area.bottom - TOP);
  }
  for (const edge of [left, left + area.epochWidth]) {
    fill(context, "#8a919e", Math.round(edge), 0, 1, area.bottom);
  }
  const time = clock(epoch + Math.max(LEFT - left, 0) / area.epochWidth + 1e-6);
  const label = `${stageName(work.stage(epoch))}  ${area.epochWidth > 110 ? time : ""}`;
  write(context, label, Math.max(left, LEFT) + 5, TOP / 2, "left", isCurrent ? INK : MUTED);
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
  write(context, `${microvolts} ${lead.unit}`, LEFT + area.width + 11, middle);
}

function drawEpoch(context, area, epoch, left, { index, middle, perMicrovolt }, notch) {
  const lead = night.leads[index];
  const state = night.leadStates[lead.states[epoch]];
  if (state !== "used") {
    const top = middle - area.rowHeight / 2;
    fill(context, "rgb(138 145 158 / 25%)", left, top, area.epochWidth, area.rowHeight);
    write(context, state, Math.max(left, LEFT) + 5, top + 10);
  }
  const values = notched(index, epoch, notch);
  const sign = lead.kind === "other" ? -1 : 1; // A sensor's values rise upward.
  const step = area.epochWidth / values.length;
  context.beginPath();
  values.forEach((value, sample) => {
    context.lineTo(left + sample * step, middle + sign * value * perMicrovolt);
  });
  context.strokeStyle = state === "used" ? (COLOURS[lead.kind] ?? INK) : "#9aa1ad";
  context.lineWidth = 1;
  context.stroke();
}
