// The matches of the last query, one at a time.

import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { noQuery, runFailure, verdict } from "../kit/jobs.js";
import { alone, card, clipped, empty, link, loading, RANK, soft, table } from "../kit/parts.js";
import { changed, store } from "../kit/store.js";
import { edgeTable, matchPicture, termTable } from "./match-detail.js";

export const match = {
  title: "Match",
  about: "Which peers hold it, and what each term cost.",
  create,
};

function create() {
  const output = region(draw);
  return { content: output, update: () => output.update(store.runs.match, store.rank) };
}

function choose(_, position) {
  store.rank = position;
  changed();
}

function draw(run, wanted) {
  if (!run) return noQuery("then choose one of its matches");
  if (run.error) return runFailure(run);
  if (run.drawing?.document.return)
    return alone(
      empty("The query gives rows", "For matches, ", link("query", "leave out RETURN"), "."),
    );
  const matches = run.result?.matches ?? [];
  if (!matches.length && run.running)
    return alone(loading("Searching", "The first match appears here when it is found."));
  if (!matches.length)
    return alone(
      empty(
        "The query found no match",
        link("why-not", "Ask why"),
        " the one you expected is not there.",
      ),
    );
  const picked = Math.min(wanted, matches.length - 1);
  const found = matches[picked];
  const columns = [
    RANK,
    ["Cost", (each) => format.cost(each.cost), "number"],
    [
      "Nodes",
      (each) =>
        clipped(
          Object.values(each.nodes)
            .map((id) => id ?? "–")
            .join(" · "),
        ),
      "fill",
    ],
  ];
  return html(
    "div.columns",
    html(
      "div.stack",
      matchPicture(`Match ${picked + 1}`, run.drawing, found, 330),
      card(
        "Matches",
        verdict(run),
        table(columns, matches, { picked, onPick: choose, tallest: 234 }),
      ),
    ),
    html(
      "div.stack",
      card(
        "Terms",
        soft(`cost ${format.cost(found.cost)} · score ${format.cost(found.score)}`),
        termTable(found, 420),
      ),
      edgeTable(found),
    ),
  );
}
