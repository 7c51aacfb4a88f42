// Nodes and links at given places.
//
// A node is {x, y, name, caption, tooltip, colours, hollow, size, chosen, onPick}.
// A link is {source, target, caption, tooltip, directed, dashed, broken, width, chosen, onPick},
// where the ends are positions among the nodes.

import { pressable, svg } from "../kit/dom.js";
import { clip } from "../kit/format.js";
import { canvas, extent, text, tooltip } from "./canvas.js";

const LONGEST_UNIT = 190;
const CAPTIONS_FIT = 20;
const BEND = 34;

export function graph(label, { nodes, links, width, height }) {
  const roomy = nodes.length <= CAPTIONS_FIT;
  const radius = roomy ? 15 : 7;
  const placed = fit(nodes, width, height).map((node) => ({ ...node, radius: radius * (node.size ?? 1) }));
  const drawn = withBends(links).map((link) => drawLink(link, placed[link.source], placed[link.target]));
  return canvas(
    label,
    width,
    height,
    drawn.map((each) => each.wire),
    placed.map((node) => drawNode(node, roomy)),
    roomy && links.length <= 2 * CAPTIONS_FIT && drawn.map((each) => each.caption),
  );
}

function fit(nodes, width, height) {
  const axis = (values, room, middle) => {
    const [low, high] = extent(values);
    const unit = Math.min(LONGEST_UNIT, room / (high - low));
    return values.map((value) => middle + unit * (value - (low + high) / 2));
  };
  const xs = axis(nodes.map((node) => node.x), width - 130, width / 2);
  const ys = axis(nodes.map((node) => node.y), height - 84, height / 2);
  // A caption goes on the side that faces outwards, where fewer links run.
  return nodes.map((node, at) => ({ ...node, x: xs[at], y: ys[at], side: ys[at] < height / 2 - 8 ? -1 : 1 }));
}

/** Links between the same two nodes fan out. */
function withBends(links) {
  const pair = (link) => `${Math.min(link.source, link.target)} ${Math.max(link.source, link.target)}`;
  const groups = new Map(links.map((link) => [pair(link), []]));
  links.forEach((link) => groups.get(pair(link)).push(link));
  return links.map((link) => {
    const group = groups.get(pair(link));
    const turn = group.indexOf(link);
    return { ...link, turn, bend: (turn - (group.length - 1) / 2) * BEND * (link.source < link.target ? 2 : -2) };
  });
}

function towards(from, to, distance) {
  const share = distance / (Math.hypot(to.x - from.x, to.y - from.y) || 1);
  return { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
}

function controlPoints(link, from, to) {
  if (from === to) {
    const reach = from.radius + 36 + 16 * link.turn;
    return [-30, 30].map((offset) => ({ x: from.x + reach, y: from.y + offset }));
  }
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const aside = link.bend / 3 / (Math.hypot(dx, dy) || 1);
  return [1 / 3, 2 / 3].map((share) => ({ x: from.x + dx * share - dy * aside, y: from.y + dy * share + dx * aside }));
}

function drawLink(link, from, to) {
  const [first, second] = controlPoints(link, from, to);
  const [start, end] = [towards(from, first, from.radius + 1), towards(to, second, to.radius + 2)];
  const d = `M${start.x} ${start.y}C${first.x} ${first.y} ${second.x} ${second.y} ${end.x} ${end.y}`;
  const angle = (Math.atan2(to.y - second.y, to.x - second.x) * 180) / Math.PI;
  const middle = (axis) => (start[axis] + 3 * first[axis] + 3 * second[axis] + end[axis]) / 8;
  const wire = svg(
    "g.link",
    { class: ["dashed", "broken", "chosen"].filter((kind) => link[kind]).join(" "), ...pressable(link.onPick) },
    tooltip(link.tooltip),
    svg("path.reach", { d }),
    svg("path.wire", { d, "stroke-width": link.width ?? 1.5 }),
    link.directed && svg("path.head", { d: "M1 0l-9 4v-8z", transform: `translate(${end.x} ${end.y}) rotate(${angle})` }),
  );
  const caption = link.caption && text(middle("x"), middle("y"), clip(link.caption, 18), "halo");
  if (caption) caption.setAttribute("pointer-events", "none");
  return { wire, caption };
}

function drawNode(node, roomy) {
  const { radius, colours = [] } = node;
  const filled = colours.length > 0 && !node.hollow;
  return svg(
    "g.node",
    { transform: `translate(${node.x} ${node.y})`, ...pressable(node.onPick) },
    tooltip(node.tooltip),
    node.chosen && svg("circle.ring", { r: radius + 4 }),
    filled ? slices(colours, radius) : svg(node.hollow ? "circle.hollow" : "circle.plain", { r: radius }),
    roomy && node.name && text(0, 0, clip(node.name, 4), filled ? "inverse" : "strong"),
    roomy && node.caption && text(0, node.side * (radius + 11), clip(node.caption, 20), "strong halo"),
  );
}

function slices(colours, radius) {
  if (colours.length === 1) return svg("circle", { r: radius, fill: colours[0] });
  const rim = (at) => {
    const angle = (2 * Math.PI * at) / colours.length;
    return `${radius * Math.sin(angle)} ${-radius * Math.cos(angle)}`;
  };
  return colours.map((fill, at) => svg("path", { d: `M0 0L${rim(at)}A${radius} ${radius} 0 0 1 ${rim(at + 1)}z`, fill }));
}
