// What every figure needs: a frame, labels, tooltips and scales.

import { svg } from "../kit/dom.js";

export function canvas(label, width, height, ...content) {
  const attributes = { viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": label, "--height": `${height}px` };
  return svg("svg.figure", attributes, content);
}

export const text = (x, y, words, kind) => svg("text", { x, y, class: kind }, words);
export const tooltip = (words) => words && svg("title", words);
export const rule = (x1, y1, x2, y2) => svg("line.grid", { x1, y1, x2, y2 });

export function extent(values) {
  return values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
}

/** A function from values to places, with round `ticks`. It starts at 0. */
export function linearScale(values, from, to) {
  const high = Math.max(0, extent(values)[1]) || 1;
  const unit = 10 ** Math.floor(Math.log10(high / 5));
  const step = unit * [1, 2, 5, 10].find((factor) => high / (unit * factor) <= 5);
  const steps = Math.ceil(high / step);
  const scale = (value) => from + ((to - from) * value) / (steps * step);
  return Object.assign(scale, { ticks: Array.from({ length: steps + 1 }, (_, at) => at * step) });
}

/** The same by powers of ten, for values above 0. */
export function logScale(values, from, to) {
  const [least, most] = extent(values).map(Math.log10);
  const low = Math.floor(least);
  const powers = Math.max(1, Math.ceil(most) - low);
  const scale = (value) => from + ((to - from) * (Math.log10(value) - low)) / powers;
  return Object.assign(scale, { ticks: Array.from({ length: powers + 1 }, (_, at) => 10 ** (low + at)) });
}
