// Step lines and scatter plots.

import { svg } from "../kit/dom.js";
import { canvas, linearScale, rule, text, tooltip } from "./canvas.js";

const MARGIN = { left: 56, right: 22, top: 8, bottom: 22 };

/** An axis is `{format, scale, title}`; a series `{colour, points: [[x, y, tooltip]], steps}`. */
export function chart(label, { width, height, x, y, series }) {
  const points = series.flatMap((each) => each.points);
  const [left, right, bottom] = [
    MARGIN.left,
    width - MARGIN.right,
    height - MARGIN.bottom - (x.title ? 16 : 0),
  ];
  const across = (x.scale ?? linearScale)(
    points.map((point) => point[0]),
    left,
    right,
  );
  const up = (y.scale ?? linearScale)(
    points.map((point) => point[1]),
    bottom,
    MARGIN.top,
  );
  return canvas(
    label,
    width,
    height,
    up.ticks.map((tick) => [
      rule(left, up(tick), right, up(tick)),
      text(left - 8, up(tick), y.format(tick), "end"),
    ]),
    across.ticks.map((tick) => text(across(tick), bottom + 13, x.format(tick))),
    x.title && text((left + right) / 2, height - 7, x.title),
    series.map((each) => (each.steps ? steps : dots)(each, across, up)),
  );
}

function steps({ points, colour, dashed }, across, up) {
  const moves = points.map(([x, y], at) =>
    at ? `H${across(x)}V${up(y)}` : `M${across(x)} ${up(y)}`,
  );
  return [
    svg("path.series", { d: moves.join(""), stroke: colour, "stroke-dasharray": dashed && "5 3" }),
    dots({ points: points.slice(-1), colour }, across, up),
  ];
}

function dots({ points, colour }, across, up) {
  const dot = ([x, y, words]) =>
    svg("circle", { cx: across(x), cy: up(y), r: 3.5, fill: colour, opacity: 0.8 }, tooltip(words));
  return points.map(dot);
}
