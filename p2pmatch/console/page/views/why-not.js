// What the match that somebody expected would cost, or what rules it out.

import { patternFigure } from "../figures/pattern.js";
import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { field, form, submitButton } from "../kit/forms.js";
import { cautions, noQuery, runFailure } from "../kit/jobs.js";
import { alone, badge, card, empty, figures, loading, notice, soft } from "../kit/parts.js";
import { startRun, store } from "../kit/store.js";
import { matchPicture, termTable } from "./match-detail.js";

const TONES = { listed: "good", "ruled-out": "bad" };

export const whyNot = {
  title: "Why not?",
  about: "The cost of the match you expected, or what ruled it out.",
  create,
};

function create() {
  const question = region((names) =>
    names ? ask(names) : noQuery("then name the nodes that you expected it to find"),
  );
  const answer = region(draw);
  return {
    content: [question, answer],
    update() {
      const search = store.runs.match;
      const run = store.runs["why-not"];
      question.update(search?.drawing?.nodes.map((node) => node.name));
      answer.update(search?.id === (run?.search ?? search?.id) ? run : null, search?.drawing);
    },
  };
}

function ask(names) {
  // Fields are named by position, since a node's name could hide a property of the form.
  const inputs = names.map((name, at) =>
    field({
      name: `node-${at}`,
      label: format.clip(name, 20),
      type: "text",
      hint: "any",
      size: "medium",
    }),
  );
  const submit = (values) => {
    const given = names
      .map((name, at) => [name, values[`node-${at}`]])
      .filter(([, id]) => id != null);
    startRun("why-not", { expected: Object.fromEntries(given) });
  };
  return card(
    "The ids you expected",
    soft("For the last query"),
    form(submit, html("div.fields", inputs, html("div.actions", submitButton("Explain")))),
  );
}

function draw(run, drawing) {
  if (!drawing) return null;
  if (!run)
    return alone(
      empty(
        "Nothing asked yet",
        "Give the id of one node or more. The cheapest way to fill in the others is found for you.",
      ),
    );
  if (run.error) return runFailure(run);
  if (!run.result)
    return alone(loading("Pricing that match", "The peers are looking up those ids."));
  const { verdict, summary, cost, listed, obstacles, match } = run.result;
  const numbers = {
    "Its cost": format.cost(cost),
    ...(listed.length > 0 && {
      "Best listed": format.cost(listed[0]),
      "Last listed": format.cost(listed.at(-1)),
    }),
  };
  const reasons = obstacles
    .filter(({ text }) => !summary.includes(text))
    .map(({ text }) => notice("bad", text));
  const finding = card(
    "Answer",
    badge(verdict.replace("-", " "), TONES[verdict] ?? "warn"),
    html("p", summary),
    reasons,
    cost != null && figures(numbers),
  );
  return [
    cautions(run.result),
    match
      ? html(
          "div.columns",
          html("div.stack", finding, matchPicture("That match", drawing, match, 280)),
          card("Terms", null, termTable(match, 490)),
        )
      : html("div.columns", finding, blamed(drawing, obstacles[0])),
  ];
}

function blamed(drawing, obstacle) {
  const node = drawing.nodes.findIndex(({ name }) => name === obstacle?.nodes[0]);
  const chosen =
    obstacle?.link == null
      ? { part: "nodes", position: node }
      : { part: "links", position: obstacle.link };
  return card(
    "Where in the pattern",
    null,
    patternFigure(drawing, { width: 520, height: 280, chosen }),
  );
}
