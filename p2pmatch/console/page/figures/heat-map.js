// Beliefs: a row for each data node, and a column for each step.

import { svg } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { canvas, LETTER_WIDTH, text, tooltip } from "./canvas.js";

const [WIDTH, ROW, AXIS] = [700, 19, 34];
const LONGEST_ID = 24;
const LABELS_FIT = 8;

/** `share` is of a step's strongest belief. Its root is drawn, so that weak beliefs can be told apart. */
export const heat = (share) => `hsl(219 62% ${95 - 55 * Math.sqrt(share)}%)`;
export const RULED_OUT = "#f3d9d7";

export function heatMap(ids, steps, marked) {
  const left =
    16 + 1.1 * LETTER_WIDTH * Math.min(LONGEST_ID, Math.max(...ids.map((id) => id.length)));
  const column = (WIDTH - left) / steps.length;
  const rows = new Map(ids.map((id, at) => [id, at]));
  const bottom = ROW * ids.length;
  const cell = (step, at) => (found) =>
    svg(
      "rect",
      {
        x: left + at * column,
        y: rows.get(found.id) * ROW,
        width: column - 1,
        height: ROW - 1,
        fill:
          found.floor == null ? RULED_OUT : heat(found.belief / (step.candidates[0].belief || 1)),
      },
      tooltip(
        `${found.id}\nstep ${step.step}\nbelief ${format.number(found.belief)}\nfloor ${format.cost(found.floor)}`,
      ),
    );
  const labelled = (at) => at % Math.ceil(steps.length / LABELS_FIT) === 0;
  return canvas(
    "Beliefs by step",
    WIDTH,
    bottom + AXIS,
    ids.map((id, at) =>
      text(
        left - 8,
        (at + 0.5) * ROW,
        [format.clip(id, LONGEST_ID), tooltip(id)],
        marked.includes(id) ? "end strong" : "end",
      ),
    ),
    steps.map((step, at) =>
      step.candidates.filter((found) => rows.has(found.id)).map(cell(step, at)),
    ),
    steps.map(
      (step, at) => labelled(at) && text(left + (at + 0.5) * column, bottom + 10, step.step),
    ),
    text((left + WIDTH) / 2, bottom + 27, "Step"),
  );
}
