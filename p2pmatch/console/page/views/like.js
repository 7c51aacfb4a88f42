// Search by example: who else behaved as these accounts did?

import { phaseColour, phaseFigure, timeText } from "../figures/phases.js";
import { html } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { splitIds } from "../kit/forms.js";
import { jobView, verdict } from "../kit/jobs.js";
import { alone, card, clipped, empty, key, RANK, soft, table } from "../kit/parts.js";

const SCORE = ["Score", (found) => format.cost(found.score), "number"];

export const like = {
  title: "Like",
  about: "These accounts did something in this period. Who else behaved so?",
  create: () =>
    jobView({
      kind: "like",
      verb: "Search",
      inputs: [
        { name: "ids", label: "The example's ids", hint: "id, id, id", type: "text", size: "wide" },
        {
          name: "start",
          label: "From",
          hint: "the start",
          type: "text",
          size: "medium",
          help: "An ISO date, Unix seconds or a step.",
        },
        { name: "until", label: "Until", hint: "the end", type: "text", size: "medium" },
        {
          name: "where",
          label: "Only transactions with",
          hint: "{amount: >= 1000}",
          type: "text",
          size: "medium",
          help: "Which of the payments among these accounts make the example.",
        },
        { name: "k", label: "Best (k)", hint: "10" },
        { name: "time_column", label: "Time column", hint: "time", type: "text" },
        { name: "amount_column", label: "Amount column", hint: "amount", type: "text" },
      ],
      request: (values) => ({ ...values, ids: splitIds(values.ids) }),
      idle: [
        "No example yet",
        "Give one account to find similar ones, or several that pay each other to find similar groups.",
      ],
      draw,
    }),
};

const accounts = (found) =>
  Object.values(found.nodes)
    .map((id) => id ?? "–")
    .join(", ");
const span = ({ from, until }) =>
  from === until ? timeText(from) : `${timeText(from)} to ${timeText(until)}`;

function draw({ example, matches }, run, { position, choose }) {
  if (!example)
    return alone(
      empty(
        "Nothing was compared",
        "The job stopped first, or the example is on a missing peer. Search again.",
      ),
    );
  if (!matches.length)
    return alone(empty("Nobody else is like the example", "Give fewer ids, or a longer period."));
  const listing = (columns) =>
    card(
      "Most alike",
      verdict(run),
      table(columns, matches, { picked: position, onPick: (_, at) => choose(at), tallest: 200 }),
    );
  const beside = (show) =>
    html(
      "div.columns.even",
      show("The example", example),
      show(`Result ${position + 1}`, matches[position]),
    );
  if (example.features)
    return [beside(featureCard), listing([RANK, SCORE, ["Account", accounts, "fill"]])];
  const columns = [
    RANK,
    SCORE,
    ["Accounts", (found) => clipped(accounts(found)), "fill"],
    ["Period", (found) => span(found.period), "tight"],
    [
      "Phases",
      (found) => found.phases.map((phase) => key(phaseColour(phase), phase.kind)),
      "tight",
    ],
  ];
  return [beside(groupCard), listing(columns)];
}

function groupCard(title, group) {
  const total = ({ transactions }) =>
    transactions.some((each) => each.amount != null)
      ? format.number(transactions.reduce((sum, each) => sum + each.amount, 0))
      : "–";
  const columns = [
    ["Phase", (phase) => key(phaseColour(phase), `${phase.phase}. ${phase.kind}`), "tight"],
    ["Period", span],
    ["Count", (phase) => phase.transactions.length, "number"],
    ["Amount", total, "number"],
  ];
  return card(title, null, phaseFigure(group), table(columns, group.phases, { tallest: 116 }));
}

function featureCard(title, account) {
  const value = (name) => format.number(account.features[name]);
  const spread = (name) => [
    value(`${name}_mean`),
    account.features[`${name}_std`] > 0 && soft(` ± ${value(`${name}_std`)}`),
  ];
  const columns = [
    ["", ({ way }) => (way === "in" ? "Received" : "Paid")],
    ["Amount", ({ side }) => spread(side), "number"],
    ["Time between", ({ side }) => spread(`${side}_interarr`), "number"],
    ["Parties", ({ way }) => value(`perp_${way}`), "number"],
  ];
  return card(
    `${title}: ${accounts(account)}`,
    null,
    table(columns, [
      { side: "credit", way: "in" },
      { side: "debit", way: "out" },
    ]),
  );
}
