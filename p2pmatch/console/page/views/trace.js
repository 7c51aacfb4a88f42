// Who asked whom and when, and what the query waited for.

import { MARKS, MOST_DRAWN, MOST_LANES, timeline } from "../figures/timeline.js";
import { attempt, newestOnly } from "../kit/api.js";
import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import {
  alone,
  bar,
  button,
  card,
  clipped,
  download,
  empty,
  failed,
  key,
  link,
  loading,
  soft,
  table,
  upload,
} from "../kit/parts.js";
import { store } from "../kit/store.js";

const WAITS = { link: "On the link", peer: "At work on", silence: "For the silent" };

export const trace = {
  title: "Trace",
  about: "Questions, answers, retries and late messages, peer by peer.",
  create,
};

function create() {
  let followed = null;
  const output = region(({ value, error, waiting }) => {
    if (error) return failed(error, "Choose another query, or open a saved trace.");
    if (waiting)
      return alone(loading("Collecting the trace", "Each peer sends its part only now."));
    if (value) return draw(value);
    return alone(
      empty(
        "No trace is open",
        link("query", "Run a query"),
        ", choose a recent one, or open a saved trace.",
      ),
    );
  });
  const send = newestOnly(output.update);
  const show = (path, body) => {
    output.update({ waiting: true });
    recent.update(null);
    return send(path, body);
  };
  const fetchJob = (job) => show(`trace?job=${encodeURIComponent(job)}`);
  const recent = region(
    (answer) =>
      answer && card("Recent queries", soft("From any originator"), recentTable(answer, fetchJob)),
  );
  const listRecent = async () => {
    recent.update({});
    recent.update(await attempt("traces"));
  };
  const last = button("Trace the last query", () => fetchJob(store.runs.match.job));
  output.update({});
  recent.update(null);
  return {
    content: [
      html(
        "div.row",
        last,
        button("Recent queries", listRecent),
        upload("Open a file", (file) => show("trace", file)),
      ),
      recent,
      output,
    ],
    update() {
      const run = store.runs.match;
      last.disabled = !run?.job;
      if (run?.job && followed !== `${run.job} ${run.running}`) {
        followed = `${run.job} ${run.running}`;
        fetchJob(run.job);
      }
    },
  };
}

function recentTable({ value, error }, fetchJob) {
  if (error) return failed(error, link("network", "See the network"), ".");
  if (!value) return soft("Asking the peers…");
  if (!value.length) return soft("The peers remember none. Run a query, here or in a terminal.");
  const columns = [
    ["Age", (each) => (each.running ? "running" : format.seconds(Math.round(each.age))), "tight"],
    ["Job", (each) => each.kind],
    ["Query", (each) => html("code", clipped(each.query)), "fill"],
    ["Traced by", (each) => format.plural(each.peers.length, "peer"), "tight"],
  ];
  return table(columns, value, { onPick: (each) => fetchJob(each.job), tallest: 180 });
}

function limits({ exchanges, lanes }) {
  const dropped = lanes.reduce((sum, lane) => sum + lane.dropped, 0);
  const doubt = Math.max(0, ...lanes.map((lane) => lane.uncertainty ?? 0));
  return [
    exchanges.length > MOST_DRAWN &&
      `The ${format.count(MOST_DRAWN)} slowest of ${format.count(exchanges.length)} exchanges are drawn.`,
    lanes.length > MOST_LANES && `The first ${MOST_LANES} of ${lanes.length} lanes are drawn.`,
    dropped > 0 && `The peers no longer held ${format.plural(dropped, "record")}.`,
    doubt > 0 && `Lanes are aligned to within ${format.seconds(doubt)}.`,
  ]
    .filter(Boolean)
    .join(" ");
}

function draw(trace) {
  const legend = [
    ...Object.values(MARKS).map(([words, colour]) => key(colour, words)),
    soft("▼ Retry, relay or silence"),
  ];
  const waits = [
    ["Waited", (wait) => format.namingOriginator(`${WAITS[wait.kind]} ${wait.peers.join(" – ")}`)],
    ["For", (wait) => format.seconds(wait.seconds), "number"],
    ["", (wait) => html("div.gauge", bar(wait.seconds / trace.waits[0].seconds))],
  ];
  const late = trace.exchanges
    .filter((each) => each.late)
    .map((each) => ({
      seconds: each.ended ?? each.answered,
      peer: each.asker,
      kind: `slow ${each.what}`,
      other: each.answerer,
    }));
  const troubles = [...trace.incidents, ...late].sort((a, b) => a.seconds - b.seconds);
  const zoom = (period) => picture.update(period);
  const picture = region((period) => [
    html(
      "div.scroll",
      { "--tallest": "330px" },
      timeline(trace, period ?? [0, trace.seconds || 1], zoom),
    ),
    html(
      "div.row",
      legend,
      html("div.actions", period ? button("Show it all", () => zoom(null)) : soft("Drag to zoom")),
    ),
  ]);
  zoom(null);
  const incidents = [
    ["At", (each) => format.seconds(each.seconds), "tight"],
    ["Peer", (each) => format.namingOriginator(each.peer)],
    ["Saw", (each) => each.kind],
    ["With", (each) => format.namingOriginator(each.other)],
  ];
  const workers = trace.lanes.filter((lane) => lane.work > 0).sort((a, b) => b.work - a.work);
  const allWork = workers.reduce((sum, lane) => sum + lane.work, 0);
  const shares = [
    ["Peer", (lane) => format.namingOriginator(lane.peer)],
    ["Processor", (lane) => format.seconds(lane.work), "number"],
    ["Share", (lane) => `${Math.round((100 * lane.work) / allWork)}%`, "number"],
    ["", (lane) => html("div.gauge", bar(lane.work / workers[0].work))],
  ];
  const listing = (columns, rows, none) =>
    rows.length ? table(columns, rows, { tallest: 150 }) : soft(none);
  return [
    card(
      format.namingOriginator(trace.summary),
      download("Save", "trace.json", `trace-${trace.job}.json`),
      html("code.soft", clipped(trace.query)),
      picture,
      html("p.soft", limits(trace)),
    ),
    html(
      "div.columns",
      card("What the query waited for", null, listing(waits, trace.waits, "Nothing was recorded.")),
      card("Retries and late messages", null, listing(incidents, troubles, "There were none.")),
    ),
    card("Who did the work", null, listing(shares, workers, "Nothing was recorded.")),
  ];
}
