// The brokers: the nodes that the most shortest paths run through.

import { html } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { splitIds } from "../kit/forms.js";
import { jobView, SEED, verdict } from "../kit/jobs.js";
import { alone, bar, card, empty, RANK, soft, table } from "../kit/parts.js";

export const centrality = {
  title: "Centrality",
  about: "The nodes that the most shortest paths run through.",
  create: () =>
    jobView({
      kind: "centrality",
      verb: "Rank",
      inputs: [
        {
          name: "sources",
          label: "Only paths from these ids",
          hint: "every node",
          type: "text",
          size: "wide",
        },
        { name: "reverse", label: "Backwards", type: "checkbox", help: "What leads to those ids?" },
        { name: "undirected", label: "Undirected", type: "checkbox" },
        { name: "k", label: "Best (k)", value: 15 },
        {
          name: "samples",
          label: "Samples",
          value: 200,
          hint: "exact",
          help: "Estimate from this many sources. Empty is exact.",
        },
        SEED,
      ],
      request: (values) => ({ ...values, sources: values.sources && splitIds(values.sources) }),
      idle: [
        "Nothing ranked yet",
        "Press Rank for an estimate. It says what an exact run would send; empty Samples for one.",
      ],
      draw,
    }),
};

function basis({ exact, sources, exact_bytes, confidence }) {
  const price =
    exact_bytes && !exact ? ` An exact run sends about ${format.bytes(exact_bytes)}.` : "";
  if (!sources) return `The leaders so far.${price}`;
  if (exact) return `Exact, from ${format.plural(sources.used, "source")}.`;
  const sample = `${format.count(sources.used)} of ${format.count(sources.total)} sources`;
  return `Estimated from ${sample}. The bounds hold together with a probability of ${format.percent(confidence)}.${price}`;
}

function draw(result, run) {
  const { nodes, exact } = result;
  if (!nodes.length)
    return alone(
      empty(
        "No node was ranked",
        "The graph is empty, no peer answered, or the job was stopped first.",
      ),
    );
  const errors = [
    ["Standard error", (node) => `± ${format.number(node.standard_error)}`, "number"],
    ["Bounds", (node) => `${format.compact(node.low)} to ${format.compact(node.high)}`, "number"],
  ];
  const columns = [
    RANK,
    ["Node", (node) => html("span", { title: node.id }, format.clip(node.id, 48)), "tight"],
    ["Betweenness", (node) => format.number(node.betweenness), "number"],
    ["", (node) => bar(node.betweenness / nodes[0].betweenness), "fill"],
    ...(exact ? [] : errors),
  ];
  return card(
    "Brokers",
    verdict(run),
    table(columns, nodes, { tallest: 490 }),
    soft(basis(result)),
  );
}
