// A pattern, and a match laid over the places of its pattern.

import { peerColour } from "../kit/colours.js";
import { cost } from "../kit/format.js";
import { graph } from "./graph.js";

/** `chosen` is `{part: "nodes" | "links", position}`, as `onPick` gets it. */
export function patternFigure(drawing, { width, height, chosen, onPick }) {
  const marks = (part, position) => ({
    chosen: chosen?.part === part && chosen.position === position,
    onPick: onPick && (() => onPick({ part, position })),
  });
  const nodes = drawing.nodes.map((node, at) => ({
    ...node,
    ...marks("nodes", at),
    tooltip: [node.name, ...node.terms].join("\n"),
  }));
  const links = drawing.links.map((link, at) => ({
    ...link,
    ...marks("links", at),
    dashed: link.absent || link.max_hops > 1,
    broken: link.absent,
    tooltip: link.terms.join("\n"),
  }));
  return graph("The pattern", { nodes, links, width, height });
}

const attributeLines = (part) =>
  Object.entries(part.attributes).map(([name, value]) => `${name}: ${value}`);

export function matchFigure(drawing, match, size) {
  const nodes = drawing.nodes.map((node) => {
    const found = match.details[node.name];
    return {
      ...node,
      caption: found.id ?? "unmatched",
      hollow: found.id == null,
      colours: found.peers.map(peerColour),
      tooltip: [found.id, ...attributeLines(found), `cost ${cost(found.cost)}`].join("\n"),
    };
  });
  const links = drawing.links.flatMap((link, at) => servedBy(link, match.links[at], nodes));
  return graph("The match", { nodes, links, ...size });
}

/** A link's edges. The bridging nodes of a path are added to `nodes`, along the link. */
function servedBy(link, found, nodes) {
  if (found.state !== "served")
    return { ...link, caption: found.state, dashed: true, broken: found.state === "missing" };
  const [from, to] = [nodes[link.source], nodes[link.target]];
  const bridges = found.via.map((id, at) => {
    const share = (at + 1) / (found.via.length + 1);
    const place = { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
    return nodes.push({ ...place, caption: id, tooltip: id, size: 0.4, minor: true }) - 1;
  });
  const stops = [link.source, ...bridges, link.target];
  return found.edges.map((edge, at) => {
    const forwards = nodes[stops[at]].caption === edge.source;
    return {
      source: stops[forwards ? at : at + 1],
      target: stops[forwards ? at + 1 : at],
      directed: true,
      colour: peerColour(edge.peers[0]),
      caption: edge.cost ? `+${cost(edge.cost)}` : "",
      tooltip: [
        `${edge.source} → ${edge.target}`,
        ...attributeLines(edge),
        `held by ${edge.peers.join(", ")}`,
      ].join("\n"),
    };
  });
}
