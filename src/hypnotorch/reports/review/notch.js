// A notch filter for mains hum, run forward and backward so that no wave is moved.

import { night, samples } from "review/night";

const QUALITY = 15;

export function notched(leadIndex, epoch, hertz) {
  const size = night.leads[leadIndex].samplesPerEpoch;
  const angle = (2 * Math.PI * hertz * night.epochSeconds) / size;
  if (!hertz || angle >= Math.PI) return samples(leadIndex, epoch);
  const values = new Float32Array(3 * size); // The filter settles in the neighbours.
  for (const step of [-1, 0, 1]) {
    if (epoch + step in night.model)
      values.set(samples(leadIndex, epoch + step), (step + 1) * size);
  }
  return filter(filter(values, angle).reverse(), angle)
    .reverse()
    .subarray(size, 2 * size);
}

function filter(values, angle) {
  const gain = 1 / (1 + Math.tan(angle / QUALITY / 2));
  const middle = -2 * gain * Math.cos(angle);
  let [first, second] = [0, 0];
  return values.map((input) => {
    const output = gain * input + first;
    first = middle * (input - output) + second;
    second = gain * input - (2 * gain - 1) * output;
    return output;
  });
}
