// A trace: a lane for each peer, with the questions that it asked and the answers it worked on.

import { GREY, seriesColour } from "../kit/colours.js";
import { svg } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { canvas, rangeScale, rule, text, tooltip } from "./canvas.js";

const [WIDTH, LEFT, RIGHT, AXIS] = [1100, 120, 30, 22];
const [TRACK, MOST_TRACKS, GAP] = [8, 7, 9];
const LEAST_DRAG = 0.01;
export const MOST_DRAWN = 1500;
export const MOST_LANES = 24;
export const MARKS = {
  asked: ["Waiting for an answer", "#a9c0ec"],
  worked: ["Answering", seriesColour(1)],
  late: ["Late", seriesColour(2)],
  failed: ["Unanswered or refused", "#b93232"],
  cancelled: ["Cancelled", "#ccd2da"],
};

const toneOf = ({ ending, late }) =>
  ["unanswered", "refused"].includes(ending)
    ? "failed"
    : late
      ? "late"
      : ending === "cancelled"
        ? "cancelled"
        : "asked";

/** Of too many exchanges: those that went wrong, and then the longest. */
function sample(exchanges) {
  const weight = (each) =>
    (each.ended ?? each.answered) -
    (each.asked ?? each.arrived) +
    1e6 * ["failed", "late"].includes(toneOf(each));
  return exchanges.toSorted((a, b) => weight(b) - weight(a)).slice(0, MOST_DRAWN);
}

function spansOf(peer, exchanges, end) {
  const words = (each, from, to) =>
    `${each.asker} → ${each.answerer}: ${each.what}\n${each.ending}${each.late ? ", late" : ""}\n${format.seconds(to - from)}`;
  const span = (each, from, to, tone) => ({
    from,
    to,
    tone,
    words: format.namingOriginator(words(each, from, to)),
  });
  const asked = exchanges.filter((each) => each.asker === peer && each.asked != null);
  const served = exchanges.filter((each) => each.answerer === peer && each.arrived != null);
  return [
    ...asked.map((each) => span(each, each.asked, each.ended ?? end, toneOf(each))),
    ...served.map((each) => span(each, each.arrived, each.answered ?? end, "worked")),
  ].sort((a, b) => a.from - b.from);
}

/** Puts each span on the first track that is free, or else on the one that frees soonest. */
function stack(spans) {
  const ends = [];
  for (const span of spans) {
    const free = ends.findIndex((end) => end <= span.from);
    span.track =
      free >= 0 ? free : ends.length < MOST_TRACKS ? ends.length : ends.indexOf(Math.min(...ends));
    ends[span.track] = Math.max(span.to, ends[span.track] ?? 0);
  }
  return Math.max(2, ends.length) * TRACK + 2 * GAP;
}

/** Dragging across it calls `onZoom` with that period. */
export function timeline(trace, period, onZoom) {
  const scale = rangeScale(period, LEFT, WIDTH - RIGHT);
  const within = (from, to) => from <= period[1] && to >= period[0];
  const across = (time) => Math.max(LEFT, Math.min(WIDTH - RIGHT, scale(time)));
  const exchanges = sample(
    trace.exchanges.filter((each) =>
      within(each.asked ?? each.arrived, each.ended ?? trace.seconds),
    ),
  );
  let top = AXIS;
  const lanes = trace.lanes.slice(0, MOST_LANES).map((lane) => {
    const spans = spansOf(lane.peer, exchanges, trace.seconds).filter((span) =>
      within(span.from, span.to),
    );
    const height = stack(spans);
    const incidents = trace.incidents
      .filter((each) => each.peer === lane.peer && within(each.seconds, each.seconds))
      .slice(0, MOST_DRAWN / MOST_LANES);
    const drawn = svg(
      "g",
      { transform: `translate(0 ${top})` },
      drawLane(lane, height, spans, incidents, across),
    );
    top += height;
    return drawn;
  });
  const ticks = scale.ticks.map((tick) => [
    rule(scale(tick), AXIS, scale(tick), top),
    text(scale(tick), 9, tickText(tick)),
  ]);
  return zoomable(canvas("The timeline", WIDTH, top, ticks, lanes), period, onZoom);
}

// Zoomed in, neighbouring ticks differ only in their late digits.
const tickText = (seconds) => `${Number(seconds.toFixed(6))} s`;

function zoomable(figure, [from, until], onZoom) {
  const shareAt = ({ clientX, clientY }) => {
    const { x } = new DOMPoint(clientX, clientY).matrixTransform(figure.getScreenCTM().inverse());
    return Math.max(0, Math.min(1, (x - LEFT) / (WIDTH - RIGHT - LEFT)));
  };
  let pressed = null;
  figure.classList.add("zoomable");
  figure.addEventListener("pointerdown", (event) => (pressed = shareAt(event)));
  figure.addEventListener("pointerup", (event) => {
    const shares = [pressed ?? shareAt(event), shareAt(event)].sort((a, b) => a - b);
    pressed = null;
    if (shares[1] - shares[0] > LEAST_DRAG)
      onZoom(shares.map((share) => from + share * (until - from)));
  });
  return figure;
}

function drawLane(lane, height, spans, incidents, across) {
  const bar = ({ from, to, track, tone, words }) => {
    const width = Math.max(2, across(to) - across(from));
    return svg(
      "rect",
      {
        x: across(from),
        y: GAP + track * TRACK,
        width,
        height: TRACK - 2,
        rx: 1,
        fill: MARKS[tone][1],
      },
      tooltip(words),
    );
  };
  const mark = ({ kind, other, seconds }) =>
    svg(
      "path",
      { d: `M${across(seconds)} ${GAP}l-4 -8h8z`, fill: GREY },
      tooltip(`${kind}: ${other}\nat ${format.seconds(seconds)}`),
    );
  return [
    rule(0, 0, WIDTH, 0),
    text(
      0,
      height / 2,
      [format.clip(format.namingOriginator(lane.peer), 16), tooltip(lane.peer)],
      "start strong",
    ),
    !lane.traced && text(LEFT + 8, height / 2, "gave no trace", "start"),
    spans.map(bar),
    incidents.map(mark),
  ];
}
