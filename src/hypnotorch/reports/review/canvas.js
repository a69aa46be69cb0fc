// What the two drawings share.

export const LEFT = 110; // pixels for the labels
export const RIGHT = 64; // pixels for the scale
export const INK = "#22262e";
export const MUTED = "#5d6572";

// Clear a canvas, and return a context that counts in CSS pixels on any screen.
export function clear(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const ratio = window.devicePixelRatio;
  canvas.width = Math.round(width * ratio);
  canvas.height = Math.round(height * ratio);
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  context.font = "12px system-ui, sans-serif";
  context.textBaseline = "middle";
  return { context, width: width - LEFT - RIGHT, height };
}

export function fill(context, colour, x, y, width, height) {
  context.fillStyle = colour;
  context.fillRect(x, y, width, height);
}

export function write(context, text, x, y, align = "left", colour = MUTED) {
  context.fillStyle = colour;
  context.textAlign = align;
  context.fillText(text, x, y, align === "right" ? LEFT - 10 : undefined);
}
