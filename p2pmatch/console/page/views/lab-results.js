// How an experiment's queries did: the planted patterns', and those of a scenario's script.

import { html } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { runFailure } from "../kit/jobs.js";
import { badge, button, card, empty, figures, loading, notice, soft, table } from "../kit/parts.js";
import { startRun, stopRun } from "../kit/store.js";

function faultSummary(faults) {
  const each = faults.map(({ ends, state }) => `${ends.join(" – ")} ${state}`);
  return html(
    "span",
    { title: each.join("\n") },
    each.length > 1 ? `${each.length} faults` : (each[0] ?? "none"),
  );
}

export function scoreCard({ patterns, trials }, run) {
  if (!patterns.length) return null;
  const search = ({ name, text, k }) =>
    button(`Search for ${name}`, () => startRun("match", { pattern: text, k }));
  const columns = [
    ["Pattern", (trial) => trial.pattern, "tight"],
    ["Faults", ({ faults }) => faultSummary(faults)],
    ["Precision", (trial) => format.percent(trial.precision), "number"],
    ["Recall", (trial) => format.percent(trial.recall), "number"],
    ["Time", (trial) => format.seconds(trial.stats.seconds), "number"],
    ["Sent", (trial) => format.bytes(trial.stats.bytes), "number"],
    ["Status", (trial) => badge(trial.status)],
  ];
  const headline = ({ precision, recall, stats }) =>
    figures({
      Precision: format.percent(precision),
      Recall: format.percent(recall),
      Time: format.seconds(stats.seconds),
      Sent: format.bytes(stats.bytes),
    });
  const none = run.running
    ? loading("Searching", "A silent peer is waited for, and then counts as missing.")
    : empty(
        "Nothing measured yet",
        "Search for a planted pattern. Then spoil a link or crash a peer, and search again.",
      );
  return card(
    "Precision and recall",
    run.running
      ? [badge("running"), button("Stop", () => stopRun("match"))]
      : soft("Against the planted copies"),
    html("div.row", patterns.map(search)),
    run.error && runFailure(run),
    trials.length ? [headline(trials[0]), table(columns, trials, { tallest: 330 })] : none,
  );
}

export function scriptCard({ timeline, report, stage }) {
  if (!timeline.length) return null;
  const events = [
    ["At", ([time]) => format.seconds(time), "number"],
    ["Event", ([, words]) => words, "fill"],
  ];
  const queries = [
    ["Query", (query) => query.name],
    ["Status", (query) => badge(query.status)],
    ["Recall", (query) => format.percent(query.recall), "number"],
    ["First match", (query) => format.seconds(query.first_seconds), "number"],
    ["Verdict", (query) => format.seconds(query.seconds), "number"],
  ];
  const failures = (query) =>
    query.checks
      .filter((check) => !check.passed)
      .map((check) =>
        notice("bad", `${query.name}, ${check.name}: expected ${check.expected}, got ${check.got}`),
      );
  return card(
    "The script",
    badge(stage ? "running" : report.passed ? "passed" : "failed"),
    table(events, timeline, { tallest: 150 }),
    report && [table(queries, report.queries, { tallest: 150 }), report.queries.map(failures)],
  );
}
