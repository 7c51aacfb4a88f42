// Discover and Learn: patterns that nobody asked for, each drawn and ready to run as a query.

import { patternFigure } from "../figures/pattern.js";
import { html } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { jobView, SEED, verdict } from "../kit/jobs.js";
import { alone, button, card, empty, soft, table } from "../kit/parts.js";
import { go } from "../kit/store.js";

export const discover = {
  title: "Discover",
  about: "The substructures that compress the graph most.",
  create: () =>
    jobView({
      kind: "discover",
      verb: "Discover",
      inputs: [
        { name: "k", label: "Patterns", hint: "5" },
        { name: "measure", label: "Measure", choices: ["size", "bits"] },
        {
          name: "beam",
          label: "Beam",
          hint: "8",
          help: "How many patterns of each size are extended.",
        },
        { name: "max_links", label: "Max links", hint: "20" },
        {
          name: "max_cost",
          label: "Max cost",
          hint: "0",
          help: "Above 0, instances may be inexact.",
        },
        {
          name: "rounds",
          label: "Rounds",
          hint: "1",
          help: "Each compresses the graph by its best pattern.",
        },
        { name: "node_attribute", label: "Nodes by", hint: "label", type: "text" },
        SEED,
      ],
      idle: [
        "Nothing discovered yet",
        "Press Discover. It needs no pattern, only labels that repeat.",
      ],
      draw: gallery(
        (found) =>
          (found.expected == null ? "" : `${format.count(found.expected)} by chance · `) +
          `compresses ${format.cost(found.value)}-fold`,
        "Choose an attribute whose values repeat, or allow a cost.",
      ),
    }),
};

export const learn = {
  title: "Learn",
  about: "Noisy patterns that recur, with a value and a scale for each term.",
  create: () =>
    jobView({
      kind: "learn",
      verb: "Learn",
      inputs: [
        {
          name: "query",
          label: "A rough pattern to refine",
          hint: "none: learn unaided",
          type: "text",
          size: "wide",
        },
        { name: "grow", label: "Let it grow", type: "checkbox" },
        { name: "k", label: "Patterns", hint: "10" },
        { name: "min_instances", label: "Min instances", hint: "5" },
        { name: "max_nodes", label: "Max nodes", hint: "16" },
        SEED,
      ],
      idle: ["Nothing learned yet", "Press Learn to start unaided, or give a rough pattern first."],
      draw: gallery(
        (found) => `saves ${format.count(found.value)} bits`,
        "Lower the least number of instances, or give a rough pattern.",
      ),
    }),
};

function gallery(worth, advice) {
  return ({ patterns }, run) => [
    html("div.row", html("h2", format.plural(patterns.length, "pattern")), verdict(run)),
    patterns.length
      ? html(
          "div.columns.even",
          patterns.map((found, at) => patternCard(found, at, worth)),
        )
      : alone(empty("No pattern recurs", advice)),
  ];
}

function patternCard(found, position, worth) {
  const run = () => go("query", { pattern: found.text, options: { max_cost: found.max_cost } });
  const instances = `${found.estimated ? "about " : ""}${format.plural(found.instances, "instance")}`;
  return card(
    `Pattern ${position + 1}`,
    [soft(`${instances} · ${worth(found)}`), button("Run as a query", run)],
    patternFigure(found.drawing, {
      width: 530,
      height: Math.min(360, 130 + 14 * found.drawing.nodes.length),
    }),
    html("pre.listing.soft", found.text),
    found.anomalies?.length > 0 &&
      html("details", html("summary", "The most deviant instances"), anomalyTable(found.anomalies)),
  );
}

function anomalyTable(anomalies) {
  const difference = ({ where, attribute, found, expected }) =>
    html(
      "p",
      `${where}.${attribute} is ${format.number(found)}, expected ${format.number(expected)}`,
    );
  const columns = [
    ["Nodes", (each) => Object.values(each.nodes).join(", ")],
    ["Deviation", (each) => `${format.number(each.deviation)} σ`, "number"],
    ["What differs", (each) => each.differences.map(difference)],
  ];
  return table(columns, anomalies);
}
