// How the belief in each candidate for one query node moved as the search went on.

import { heat, heatMap, RULED_OUT } from "../figures/heat-map.js";
import { patternFigure } from "../figures/pattern.js";
import { newestOnly } from "../kit/api.js";
import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { noQuery, runFailure } from "../kit/jobs.js";
import { alone, button, card, empty, failed, key, loading, soft, table } from "../kit/parts.js";
import { store } from "../kit/store.js";

const [MOST_ROWS, MOST_STEPS] = [28, 60];
const ASK_EVERY = 500;

export const beliefs = {
  title: "Beliefs",
  about: "Which data nodes the search favoured for a query node, step by step.",
  create,
};

function create() {
  let [position, searcher, answer, asked, askedAt, about] = [0, null, {}, null, 0, null];
  const take = (newest) => {
    answer = newest;
    update();
  };
  const ask = newestOnly(take);
  const choose = (node, peer) => {
    [position, searcher] = [node, peer];
    update();
  };
  const output = region((run) => {
    if (!run) return noQuery("and watch its beliefs here");
    if (run.error) return runFailure(run);
    if (!run.drawing)
      return alone(loading("Starting the query", "Beliefs appear with its first step."));
    return draw(run, position, searcher, answer, choose);
  });

  function update() {
    const run = store.runs.match;
    if (run?.drawing) {
      if (position >= run.drawing.nodes.length) position = 0;
      if (about !== `${run.id} ${position}`) [about, answer] = [`${run.id} ${position}`, {}];
      const wanted = `${about} ${run.running}`;
      if (wanted !== asked || (run.running && Date.now() > askedAt + ASK_EVERY)) {
        [asked, askedAt] = [wanted, Date.now()];
        ask(`beliefs?node=${position}`);
      }
    }
    output.update(run, position, searcher, answer);
  }
  return { content: output, update };
}

function draw(run, position, wanted, { value, error }, choose) {
  const { name } = run.drawing.nodes[position];
  const searchers = [...new Set(value?.steps.map((step) => step.searcher))].sort();
  const searcher = searchers.includes(wanted) ? wanted : searchers[0];
  const steps =
    value?.steps.filter((step) => step.searcher === searcher && step.candidates.length) ?? [];
  const onPick = (part) => part.part === "nodes" && choose(part.position, searcher);
  const pattern = patternFigure(run.drawing, {
    width: 360,
    height: 240,
    chosen: { part: "nodes", position },
    onPick,
  });
  const tabs = searchers.map((peer) =>
    button(peer, () => choose(position, peer), { "aria-pressed": String(peer === searcher) }),
  );
  const listed = run.result?.matches.map((match) => match.nodes[name]) ?? [];
  const waiting = () => {
    if (error) return failed(error, "Run the query again.");
    if (!value || run.running)
      return loading("Waiting for beliefs", "They appear with the search's first step.");
    return empty(
      "No beliefs were needed",
      "No data node became active for this query node. Choose another, or run a softer query.",
    );
  };
  return html(
    "div.columns.wide-right",
    html(
      "div.stack",
      card("Query node", soft("Click to choose"), pattern),
      steps.length > 0 && lastStep(steps.at(-1)),
    ),
    card(
      `Candidates for ${name}`,
      searchers.length > 1 && [soft("Searcher"), tabs],
      steps.length ? history(steps, listed) : waiting(),
    ),
  );
}

function history(steps, listed) {
  const stride = Math.ceil(steps.length / MOST_STEPS);
  const shown = steps.filter((_, at) => (steps.length - 1 - at) % stride === 0);
  // Rows go to the most believed of the latest step, and then to those of earlier ones.
  const seen = new Set(shown.toReversed().flatMap((step) => step.candidates.map(({ id }) => id)));
  const ids = [...seen].slice(0, MOST_ROWS);
  const active = Math.max(seen.size, ...steps.map((step) => step.active));
  return [
    heatMap(ids, shown, listed),
    html(
      "div.row",
      key(heat(0.02), "Weak"),
      key(heat(1), "Strongest"),
      key(RULED_OUT, "Ruled out"),
      soft(
        `${ids.length} of ${format.plural(active, "active node")}. Bold: in a listed match. Blank: not active, or not sampled.`,
      ),
    ),
  ];
}

function lastStep({ step, seconds, candidates }) {
  const columns = [
    ["Data node", (found) => found.id],
    ["Belief", (found) => format.number(found.belief), "number"],
    [
      "Floor",
      (found) => (found.floor == null ? soft("ruled out") : format.cost(found.floor)),
      "number",
    ],
  ];
  return card(
    `At step ${step}`,
    soft(`after ${format.seconds(seconds)}`),
    table(columns, candidates, { tallest: 290 }),
  );
}
