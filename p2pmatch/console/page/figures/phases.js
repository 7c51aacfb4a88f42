// A group's transactions over its period: a row for each account, and a band for each phase.

import { seriesColour } from "../kit/colours.js";
import { svg } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { canvas, rule, text, tooltip } from "./canvas.js";

const [WIDTH, LEFT, RIGHT, ROWS_HEIGHT, AXIS] = [530, 96, 16, 132, 20];
const [MOST_ACCOUNTS, MOST_ARROWS] = [10, 200];
const UNIX_SECONDS = [5e8, 5e9];

/** Times are ISO text, or the data's own numbers. */
const instant = (time) =>
  typeof time === "string" ? Date.parse(/T[\d:.]+$/.test(time) ? `${time}Z` : time) / 1000 : time;

export function timeText(time) {
  const isDate = typeof time === "number" && time > UNIX_SECONDS[0] && time < UNIX_SECONDS[1];
  return isDate
    ? new Date(time * 1000).toISOString().slice(0, 16).replace("T", " ")
    : String(time).replace("T", " ");
}

export const phaseColour = (phase) => seriesColour(phase.phase - 1);

export function phaseFigure({ nodes, period, phases }) {
  const all = Object.values(nodes).filter((id) => id != null);
  // The first and the last are often where the money starts and ends.
  const ids = all.length > MOST_ACCOUNTS ? [...all.slice(0, MOST_ACCOUNTS - 1), all.at(-1)] : all;
  const [from, until] = [instant(period.from), instant(period.until)];
  const across = (time) =>
    LEFT +
    10 +
    (WIDTH - LEFT - RIGHT - 20) * (until > from ? (instant(time) - from) / (until - from) : 0.5);
  const down = (id) => ((ids.indexOf(id) + 0.5) * ROWS_HEIGHT) / ids.length;
  const band = (phase) => {
    const [x, width] = [across(phase.from) - 7, across(phase.until) - across(phase.from) + 14];
    return svg("rect", {
      x,
      y: 0,
      width,
      height: ROWS_HEIGHT,
      rx: 4,
      fill: phaseColour(phase),
      opacity: 0.12,
    });
  };
  const arrows = (phase) =>
    phase.transactions
      .filter((each) => ids.includes(each.source) && ids.includes(each.target))
      .slice(0, MOST_ARROWS)
      .map((each) =>
        arrow(each, across(each.time), down(each.source), down(each.target), phaseColour(phase)),
      );
  return canvas(
    "Transactions by phase",
    WIDTH,
    ROWS_HEIGHT + AXIS,
    ids.map((id) => [
      rule(LEFT, down(id), WIDTH - RIGHT, down(id)),
      text(LEFT - 8, down(id), [format.clip(id, 13), tooltip(id)], "end"),
    ]),
    phases.map(band),
    phases.map(arrows),
    text(LEFT, ROWS_HEIGHT + 12, timeText(period.from), "start"),
    ids.length < all.length &&
      text((LEFT + WIDTH) / 2, ROWS_HEIGHT + 12, `${ids.length} of ${all.length} accounts`),
    text(WIDTH - RIGHT, ROWS_HEIGHT + 12, timeText(period.until), "end"),
  );
}

function arrow({ source, target, time, amount }, x, from, to, colour) {
  const back = from < to ? -7 : 7;
  return svg(
    "g",
    { fill: colour },
    tooltip(
      `${source} → ${target}\n${timeText(time)}${amount == null ? "" : `\n${format.number(amount)}`}`,
    ),
    svg("line", { x1: x, x2: x, y1: from, y2: to + back, stroke: colour, "stroke-width": 1.5 }),
    svg("circle", { cx: x, cy: from, r: 2.5 }),
    svg("path", { d: `M${x} ${to}l-3.5 ${back}h7z` }),
  );
}
