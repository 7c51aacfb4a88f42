// Beliefs: a row for each data node, and a column for each step.

import { svg } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { canvas, text, tooltip } from "./canvas.js";

const [WIDTH, LEFT, ROW, AXIS] = [700, 130, 19, 34];
const LABELS_FIT = 8;

/** `share` runs from 0 to 1. Its root is drawn, so that weak beliefs can be told apart. */
export const heat = (share) => `hsl(219 62% ${94 - 66 * Math.sqrt(share)}%)`;
export const RULED_OUT = "#f3d9d7";

export function heatMap(ids, steps, marked) {
  const column = (WIDTH - LEFT) / steps.length;
  const rows = new Map(ids.map((id, at) => [id, at]));
  const strongest = Math.max(...steps.map((step) => step.candidates[0]?.belief ?? 0)) || 1;
  const bottom = ROW * ids.length;
  const cell = (step, at) => (found) =>
    svg(
      "rect",
      {
        x: LEFT + at * column,
        y: rows.get(found.id) * ROW,
        width: column - 1,
        height: ROW - 1,
        fill: found.floor == null ? RULED_OUT : heat(found.belief / strongest),
      },
      tooltip(`${found.id}\nstep ${step.step}\nbelief ${format.number(found.belief)}\nfloor ${format.cost(found.floor)}`),
    );
  const labelled = (at) => at % Math.ceil(steps.length / LABELS_FIT) === 0;
  return canvas(
    "Beliefs by step",
    WIDTH,
    bottom + AXIS,
    ids.map((id, at) => text(LEFT - 8, (at + 0.5) * ROW, [format.clip(id, 17), tooltip(id)], marked.includes(id) ? "end strong" : "end")),
    steps.map((step, at) => step.candidates.filter((found) => rows.has(found.id)).map(cell(step, at))),
    steps.map((step, at) => labelled(at) && text(LEFT + (at + 0.5) * column, bottom + 10, step.step)),
    text((LEFT + WIDTH) / 2, bottom + 27, "Step"),
  );
}
