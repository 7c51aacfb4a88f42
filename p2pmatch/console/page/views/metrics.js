// The history of runs: time and bytes against the size of the data and of the query.

import { logScale } from "../figures/canvas.js";
import { chart } from "../figures/chart.js";
import { newestOnly } from "../kit/api.js";
import { seriesColour } from "../kit/colours.js";
import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import {
  alone,
  badge,
  card,
  clipped,
  empty,
  failed,
  key,
  link,
  loading,
  soft,
  table,
} from "../kit/parts.js";

const ASK_EVERY = 2000;
const KINDS = ["match", "discover", "learn", "like", "centrality", "why-not"];
const SIZES = [
  {
    name: "data size",
    title: "Nodes and edges in the data",
    of: (run) => run.nodes + run.edges,
    format: format.compact,
    scale: logScale,
  },
  {
    name: "query size",
    title: "Nodes and links in the pattern",
    of: (run) => run.pattern_size,
    format: format.number,
  },
];
const MEASURES = [
  { name: "Time", of: (run) => run.seconds, format: format.seconds, scale: logScale },
  { name: "Bytes", of: (run) => run.bytes, format: format.bytes, scale: logScale },
];

export const metrics = {
  title: "Metrics",
  about: "Every run that this console and earlier ones finished.",
  create,
};

function create() {
  let due = 0;
  const output = region(({ value, error }) => {
    if (error) return failed(error);
    if (!value)
      return alone(loading("Reading the history", "It is kept in a file on this machine."));
    return [
      value.problem && failed(value.problem),
      value.runs.length ? draw(value) : nothingYet(value),
    ];
  });
  const ask = newestOnly(output.update);
  output.update({});
  return {
    content: output,
    update() {
      if (Date.now() < due) return;
      due = Date.now() + ASK_EVERY;
      ask("history");
    },
  };
}

const nothingYet = ({ path }) =>
  alone(
    empty(
      "No runs yet",
      link("query", "Run a query"),
      `. Its time and traffic will be kept in ${path}.`,
    ),
  );
const colourOf = (kind) => seriesColour(Math.max(0, KINDS.indexOf(kind)));

function scatter(runs, x, y) {
  const charted = runs.filter((run) => x.of(run) > 0 && y.of(run) > 0);
  const series = charted.map((run) => ({
    colour: colourOf(run.kind),
    points: [
      [
        x.of(run),
        y.of(run),
        `${run.kind} on ${run.source}\n${format.moment(run.time)}\n${y.format(y.of(run))}`,
      ],
    ],
  }));
  const title = `${y.name} against ${x.name}`;
  const none = "Only runs over peers send bytes, and only queries have a size.";
  return card(
    title,
    null,
    series.length
      ? chart(title, { width: 530, height: 150, x, y, series })
      : empty("No such run yet", none),
  );
}

function draw({ runs, path }) {
  const columns = [
    ["When", (run) => format.moment(run.time), "tight"],
    ["Job", (run) => key(colourOf(run.kind), run.kind), "tight"],
    ["Pattern", (run) => html("code", clipped(run.pattern ?? "")), "fill"],
    ["Edges", (run) => html("span", { title: run.source }, format.count(run.edges)), "number"],
    ["Peers", (run) => run.peers, "number"],
    ["Time", (run) => format.seconds(run.seconds), "number"],
    ["Sent", (run) => format.bytes(run.bytes), "number"],
    ["Status", (run) => badge(run.status)],
  ];
  return [
    html(
      "div.columns.even",
      MEASURES.map((y) => SIZES.map((x) => scatter(runs, x, y))),
    ),
    card("Runs", soft(format.clip(path, 90)), table(columns, runs, { tallest: 170 })),
  ];
}
