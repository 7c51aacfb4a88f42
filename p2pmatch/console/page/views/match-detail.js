// One match: drawn in its peers' colours, and term by term.

import { matchFigure } from "../figures/pattern.js";
import { html } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { bar, card, peerKey, soft, table } from "../kit/parts.js";

export function matchPicture(title, drawing, match, height) {
  const parts = [...Object.values(match.details), ...match.links.flatMap((link) => link.edges)];
  const peers = [...new Set(parts.flatMap((part) => part.peers))].sort();
  return card(
    title,
    [soft("Held by"), peers.map(peerKey)],
    matchFigure(drawing, match, { width: 520, height }),
  );
}

/** A row for each term. The first of a node or link also names it. */
function rowsOf(match) {
  const part = (name, found, peers, terms) =>
    terms.map((term, at) => ({ ...term, ...(at ? {} : { part: name, id: found, peers }) }));
  const orPlain = ({ terms, cost }) => (terms.length ? terms : [{ cost, plain: true }]);
  const nodes = Object.entries(match.details).flatMap(([name, node]) =>
    part(
      name,
      node.id ?? "unmatched",
      node.peers,
      orPlain(node.id == null ? { ...node, terms: [] } : node),
    ),
  );
  const links = match.links.flatMap((link) => {
    const name = `${link.source} → ${link.target}`;
    const edges = link.edges.flatMap((edge) =>
      part(name, `${edge.source} → ${edge.target}`, edge.peers, orPlain(edge)),
    );
    const state = link.via.length ? `via ${link.via.join(", ")}` : link.state;
    const rest = link.cost - link.edges.reduce((sum, edge) => sum + edge.cost, 0);
    return link.edges.length === 1
      ? edges
      : [...part(name, state, [], [{ cost: rest, plain: true }]), ...edges];
  });
  return [...nodes, ...links];
}

/** JSON has null for an infinite cost. */
const costOf = (cost) => (cost === null ? "rules it out" : cost ? format.cost(cost) : soft("0"));

/** The edges that served a match, with their times, amounts and other attributes. */
export function edgeTable(match) {
  const edges = match.links.flatMap((link) => link.edges);
  const names = [...new Set(edges.flatMap((edge) => Object.keys(edge.attributes)))];
  const cell = (name) => (edge) => Object.hasOwn(edge.attributes, name) && edge.attributes[name];
  const columns = [
    ["Edge", (edge) => html("bdi", `${edge.source} → ${edge.target}`)],
    ...names.map((name) => [name, cell(name)]),
  ];
  return edges.length > 0 && card("Edges", null, table(columns, edges, { tallest: 234 }));
}

export function termTable(match, tallest) {
  const rows = rowsOf(match);
  const dearest = Math.max(...rows.map((row) => row.cost));
  const where = (row) =>
    row.part && [
      html("strong", row.part),
      " ",
      html("bdi.soft", { title: row.peers.join(", ") }, row.id),
    ];
  const columns = [
    ["Node or link", where],
    ["Term", (row) => (row.plain ? soft("–") : row.name)],
    ["Wanted", (row) => row.wanted],
    ["Found", (row) => !row.plain && (row.found ?? soft("no value"))],
    ["Cost", (row) => costOf(row.cost), "number"],
    ["", (row) => html("div.gauge", row.cost > 0 && bar(row.cost / dearest))],
  ];
  return [table(columns, rows, { tallest }), match.conditions.length > 0 && conditionTable(match)];
}

function conditionTable({ conditions }) {
  const values = ({ found }) =>
    Object.entries(found).map(([name, cell]) => html("div", `${name}: `, cell ?? soft("no value")));
  const columns = [
    ["Condition", (condition) => condition.text],
    ["Found", values],
    ["Cost", (condition) => costOf(condition.cost), "number"],
  ];
  return table(columns, conditions, { tallest: 234 });
}
