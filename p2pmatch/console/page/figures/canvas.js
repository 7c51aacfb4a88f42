// What every figure needs: a frame, labels, tooltips and scales.

import { svg } from "../kit/dom.js";

/** About, in the figures' type. */
export const LETTER_WIDTH = 6.4;

export function canvas(label, width, height, ...content) {
  const attributes = {
    viewBox: `0 0 ${width} ${height}`,
    role: "group",
    "aria-label": label,
    "--height": `${height}px`,
  };
  return svg("svg.figure", attributes, content);
}

export const text = (x, y, words, kind) => svg("text", { x, y, class: kind }, words);
export const tooltip = (words) => words && svg("title", words);
export const rule = (x1, y1, x2, y2) => svg("line.grid", { x1, y1, x2, y2 });

export function extent(values) {
  return values.reduce(
    ([low, high], v) => [Math.min(low, v), Math.max(high, v)],
    [Infinity, -Infinity],
  );
}

function roundStep(span, most) {
  const unit = 10 ** Math.floor(Math.log10(span / most));
  return unit * ([1, 2, 5].find((factor) => span / (unit * factor) <= most) ?? 10);
}

/** A function from values to places, with round `ticks`. */
export function rangeScale([low, high], from, to, step = roundStep(high - low, 10)) {
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  const scale = (value) => from + ((to - from) * (value - low)) / (high - low);
  return Object.assign(scale, { ticks: Array.from({ length }, (_, at) => (first + at) * step) });
}

/** One from 0 to a round value that covers these. */
export function linearScale(values, from, to) {
  const high = Math.max(0, extent(values)[1]) || 1;
  const step = roundStep(high, 5);
  return rangeScale([0, Math.ceil(high / step) * step], from, to, step);
}

/** The same by powers of ten, for values above 0. */
export function logScale(values, from, to) {
  const [least, most] = extent(values).map(Math.log10);
  const low = Math.floor(least);
  const powers = Math.max(1, Math.ceil(most) - low);
  const scale = (value) => from + ((to - from) * (Math.log10(value) - low)) / powers;
  return Object.assign(scale, {
    ticks: Array.from({ length: powers + 1 }, (_, at) => 10 ** (low + at)),
  });
}
