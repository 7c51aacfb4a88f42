// Write a pattern, run it, and watch the matches come in.

import { chart } from "../figures/chart.js";
import { GREY, seriesColour } from "../kit/colours.js";
import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { fields, form, splitIds } from "../kit/forms.js";
import {
  cautions,
  noSource,
  runFailure,
  SEED,
  startAndStop,
  TIMEOUT,
  verdict,
} from "../kit/jobs.js";
import {
  alone,
  card,
  clipped,
  download,
  empty,
  key,
  loading,
  RANK,
  soft,
  table,
} from "../kit/parts.js";
import { go, startRun, store } from "../kit/store.js";
import { dataGuide } from "./data-guide.js";
import { patternEditor } from "./pattern-editor.js";

const MAIN_OPTIONS = [
  { name: "k", label: "Best (k)", value: 10 },
  {
    name: "distinct",
    label: "List",
    size: "medium",
    choices: [
      ["sets", "each node set"],
      ["mappings", "every mapping"],
      ["edges", "every choice of edges"],
      ["disjoint", "without overlap"],
    ],
  },
  { name: "exact", label: "Exact", type: "checkbox", help: "Require every term." },
];
const MORE_OPTIONS = [
  { name: "max_cost", label: "Max cost", hint: "any" },
  {
    name: "max_missing",
    label: "Missing links",
    hint: "as written",
    help: "How many links a match may lack.",
  },
  {
    name: "per",
    label: "One per",
    type: "text",
    hint: "node",
    help: "Only the best match for each data node in the place of this query node.",
  },
  {
    name: "show",
    label: "Show",
    type: "text",
    hint: "attributes",
    help: "Attributes of the matched nodes and edges to list, separated by commas.",
  },
  TIMEOUT,
  {
    name: "patience",
    label: "Patience (s)",
    hint: "usual",
    help: "Silence after which a peer counts as missing.",
  },
  { name: "searchers", label: "Searchers", hint: "usual", help: "How many peers share the seeds." },
  {
    name: "divide",
    label: "Divide",
    type: "checkbox",
    help: "Replicas each answer for some of the query's nodes.",
  },
];
const UNPROVEN_OPTIONS = [
  {
    name: "decoder",
    label: "Decoder",
    choices: [["", "none"], "join", "murty", "marginal", "conditional", "reevaluation"],
  },
  {
    name: "active",
    label: "Active share",
    hint: "all",
    help: "The share of the data nodes that make messages.",
  },
  { name: "push", label: "Push", type: "checkbox", help: "Peers send their messages unasked." },
  {
    name: "top_values",
    label: "Top values",
    hint: "all",
    help: "The share of a pushed message's values that is sent.",
  },
  {
    name: "quantise",
    label: "Quantise",
    hint: "off",
    help: "The nats of entropy that a pushed message may gain.",
  },
  SEED,
];
const CURVES = [
  { name: "best", label: "Best", colour: seriesColour(0) },
  { name: "last", label: "Cost to beat", colour: seriesColour(2) },
  { name: "floor", label: "Floor", colour: GREY, dashed: true },
];

export const query = {
  title: "Query",
  about: "The cheapest matches of a pattern, and whether they are proven best.",
  create,
};

function create() {
  const editor = patternEditor();
  const actions = startAndStop("match", "Run");
  const inputs = form(
    (values) => startRun("match", { ...values, show: splitIds(values.show) }),
    editor.text,
    fields(MAIN_OPTIONS, actions),
    html(
      "details",
      html("summary", "More options"),
      html(
        "div.stack",
        fields(MORE_OPTIONS),
        soft("These give up the proof:"),
        fields(UNPROVEN_OPTIONS),
      ),
    ),
  );
  const output = region(results);
  let restored = false;
  return {
    content: [
      html(
        "div.columns.narrow-left.even",
        card("Pattern", editor.loadButton, inputs),
        editor.picture,
      ),
      output,
      dataGuide(editor.cutFromData),
    ],
    update() {
      const run = store.runs.match;
      if (run?.drawing && !restored) {
        restored = true;
        if (!inputs.elements.pattern.value) editor.set(run.drawing.text);
      }
      actions.update();
      output.update(run, store.state.source.ready);
    },
    receive({ pattern, options }) {
      editor.set(pattern);
      for (const { name, value } of [MAIN_OPTIONS[0], ...MORE_OPTIONS.slice(0, 2)]) {
        inputs.elements[name].value = options?.[name] ?? value ?? "";
      }
      inputs.elements.per.value = "";
      inputs.elements.exact.checked = false;
      inputs.requestSubmit();
    },
  };
}

function results(run, ready) {
  if (run?.error) return runFailure(run);
  if (!run)
    return alone(
      ready
        ? empty("No query has run", "Write a pattern and press Run, or Ctrl-Enter.")
        : noSource(),
    );
  const found = !run.running && (run.result.rows ?? run.result.matches).length > 0;
  const save = found && download("CSV", "matches.csv", "matches.csv");
  if (run.drawing?.document.return)
    return [run.result && cautions(run.result), card("Rows", [verdict(run), save], rowList(run))];
  const legend = CURVES.map(({ colour, label }) => key(colour, label));
  return [
    run.result && cautions(run.result),
    html(
      "div.columns.narrow-left.even",
      card("Costs", legend, costChart(run)),
      card("Matches", [verdict(run), save], matchList(run)),
    ),
  ];
}

function rowList({ result, running }) {
  if (running) return loading("Searching", "The rows appear when the search ends or is stopped.");
  const { columns, rows, row_count, hint } = result;
  if (!rows.length) return empty("No row", hint && `Hint: ${hint}.`);
  const column = (name, at) => [
    name,
    (row) => (row[at] == null ? soft("null") : html("bdi", String(row[at]))),
  ];
  const all = format.plural(row_count, "row");
  return [
    table(columns.map(column), rows, { tallest: 420 }),
    soft(rows.length < row_count ? `The first ${rows.length} of ${all}; the CSV has all.` : all),
  ];
}

/** An attribute's value in each node and edge of a match that has it. */
function cellsOf(match, attribute) {
  const parts = [...Object.values(match.details), ...match.links.flatMap((link) => link.edges)];
  const having = parts.filter((part) => Object.hasOwn(part.attributes, attribute));
  return having.map((part) => part.attributes[attribute]).join(" · ");
}

function matchList({ result, running }) {
  if (!result?.matches.length) {
    if (running)
      return loading("Searching", "Matches appear as they are found. Stop keeps the best so far.");
    if (result.status === "stopped")
      return empty("Stopped before any match", "Run it again, and give it longer.");
    return empty(
      "No match",
      result.hint
        ? `Hint: ${result.hint}.`
        : "Allow a missing link or a higher cost, or drop a required term.",
    );
  }
  const columns = [
    RANK,
    ["Cost", (match) => format.cost(match.cost), "number"],
    [
      "Nodes",
      (match) =>
        clipped(
          Object.values(match.nodes)
            .map((id) => id ?? "–")
            .join(" · "),
        ),
      "half",
    ],
    ["Largest difference", (match) => soft(clipped(match.differences[0] ?? "none")), "half"],
    ...result.shown.map((name) => [name, (match) => cellsOf(match, name)]),
  ];
  const open = (_, position) => {
    store.rank = position;
    go("match");
  };
  const unproven =
    !running &&
    result.floor != null &&
    `Not proven. Nothing unexplored costs under ${format.cost(result.floor)}.`;
  return [
    table(columns, result.matches, { onPick: open, tallest: 236 }),
    unproven && html("p.soft", unproven),
  ];
}

function costChart({ costs = [], running }) {
  const series = CURVES.map((curve) => ({
    ...curve,
    steps: true,
    points: costs
      .filter((point) => point[curve.name] != null)
      .map((point) => [point.seconds, point[curve.name]]),
  })).filter((each) => each.points.length);
  if (!series.length)
    return empty(
      running ? "No costs yet" : "No costs",
      "The floor rises towards the cost to beat. When they meet, the list is proven.",
    );
  return chart("Costs over time", {
    width: 440,
    height: 236,
    x: { format: format.seconds },
    y: { format: format.number },
    series,
  });
}
