// What the views of jobs share: start and stop, the verdict, and the states before a result.

import { html, region } from "./dom.js";
import * as format from "./format.js";
import { fields, form, submitButton } from "./forms.js";
import { alone, badge, button, empty, failed, link, loading, notice, soft } from "./parts.js";
import { startRun, stopRun, store } from "./store.js";

export const TIMEOUT = {
  name: "timeout",
  label: "Timeout (s)",
  hint: "none",
  help: "Stop then, with the best so far.",
};
export const SEED = { name: "seed", label: "Seed", hint: "0" };

const GATHER = {
  name: "gather",
  label: "Gather on one peer",
  choices: ["if that sends less", "never"],
  help: "Only the columns that the job reads move, with hashed ids.",
};

export function startAndStop(kind, verb) {
  const [start, stop] = [submitButton(verb), button("Stop", () => stopRun(kind))];
  const element = html("div.actions", stop, start);
  element.update = () => {
    start.disabled = !store.state.source.ready;
    stop.disabled = !store.runs[kind]?.running;
  };
  return element;
}

export function verdict(run) {
  if (run?.running) return [soft(run.progress), badge("running")];
  if (!run?.result) return null;
  const { stats, peers, status } = run.result;
  const traffic = stats.messages
    ? [format.plural(peers.answered.length, "peer"), format.bytes(stats.bytes)]
    : [];
  return [soft([format.seconds(stats.seconds), ...traffic].join(" · ")), badge(status)];
}

function moved({ peer, bytes, node_columns, edge_columns }) {
  const columns = [...new Set([...node_columns, ...edge_columns])].join(", ") || "no attribute";
  return `Gathered on ${peer}: the edges, hashed ids and ${columns}; ${format.bytes(bytes)} moved.`;
}

export function cautions({ peers, absences = [], warnings = [], notes = [], gathered }) {
  const missing = `Missing, so not searched: ${peers.missing.join(", ")}. `;
  return [
    peers.missing.length > 0 && notice("warn", missing, link("network", "See the network"), "."),
    absences.map(({ name, detail, advice }) => notice("warn", `${name} ${detail}. ${advice}`)),
    [...warnings, ...notes].map((text) => notice("warn", text)),
    gathered && soft(moved(gathered)),
  ];
}

export const runFailure = (run) =>
  failed(
    run.error,
    "Change the request and start it again. If no peer answered, ",
    link("network", "see the network"),
    ".",
  );

export const noSource = () =>
  empty(
    "No graph yet",
    "Start the console with --join or --data, or ",
    link("experiments", "generate planted data"),
    ".",
  );

export const noQuery = (promise) =>
  alone(empty("No query has run", link("query", "Run a query"), `, ${promise}.`));

/** A view with a form above the result of one kind of job. `draw(result, run, choice)` fills it. */
export function jobView({ kind, verb, inputs, request = (values) => values, idle, draw }) {
  const actions = startAndStop(kind, verb);
  let choice = 0;
  const choose = (position) => {
    choice = position;
    update();
  };
  const submit = (values) => {
    choice = 0;
    startRun(kind, request({ ...values, gather: values.gather !== "never" }));
  };
  const output = region((run, ready, position) => {
    if (run?.error) return runFailure(run);
    if (run?.result) return [cautions(run.result), draw(run.result, run, { position, choose })];
    if (run?.so_far) return draw(run.so_far, run);
    if (run?.running)
      return alone(loading(run.progress ?? "Starting", "Stop keeps the best so far."));
    return alone(ready ? empty(...idle) : noSource());
  });
  const update = () => {
    actions.update();
    output.update(store.runs[kind], store.state.source.ready, choice);
  };
  return { content: [alone(form(submit, fields([...inputs, GATHER, TIMEOUT], actions))), output], update };
}
