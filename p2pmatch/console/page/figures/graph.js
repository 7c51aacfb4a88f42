// Nodes and links at given places.
//
// A node is {x, y, name, caption, side, tooltip, colours, hollow, size, minor, chosen, onPick}.
// A link is {source, target, caption, captionAt, tooltip, directed, dashed, broken, colour, width,
// chosen, onPick}, where the ends are positions among the nodes.

import { pressable, svg } from "../kit/dom.js";
import { clip } from "../kit/format.js";
import { canvas, extent, LETTER_WIDTH, text, tooltip } from "./canvas.js";

const LONGEST_UNIT = 190;
const [SMALLEST, NAME_FITS, LARGEST] = [4, 10, 15];
const BEND = 34;

export function graph(label, { nodes, links, width, height }) {
  const fitted = fit(nodes, width, height);
  const radius = Math.max(
    SMALLEST,
    Math.min(LARGEST, closest(fitted.filter((node) => !node.minor)) / 2.8),
  );
  const roomy = radius >= NAME_FITS;
  const placed = fitted.map((node, at, all) => ({
    ...node,
    radius: radius * (node.size ?? 1),
    side: node.side ?? freerSide(at, all, links),
  }));
  const drawn = withBends(links).map((link) =>
    drawLink(link, placed[link.source], placed[link.target]),
  );
  return canvas(
    label,
    width,
    height,
    drawn.map((each) => each.wire),
    placed.map((node) => drawNode(node, roomy)),
    roomy && drawn.map((each) => each.caption),
  );
}

function closest(nodes) {
  return extent(
    nodes.flatMap((a, at) => nodes.slice(0, at).map((b) => Math.hypot(a.x - b.x, a.y - b.y))),
  )[0];
}

function fit(nodes, width, height) {
  const axis = (values, room, middle) => {
    const [low, high] = extent(values);
    const unit = Math.min(LONGEST_UNIT, room / (high - low));
    return values.map((value) => middle + unit * (value - (low + high) / 2));
  };
  const xs = axis(
    nodes.map((node) => node.x),
    width - 130,
    width / 2,
  );
  const ys = axis(
    nodes.map((node) => node.y),
    height - 84,
    height / 2,
  );
  return nodes.map((node, at) => ({ ...node, x: xs[at], y: ys[at] }));
}

/** Where a node's caption goes: 1 for below, or -1 for above if the links leave more room there. */
function freerSide(position, nodes, links) {
  const { x, y } = nodes[position];
  const slopes = links
    .filter((link) => (link.source === position) !== (link.target === position))
    .map((link) => nodes[link.source + link.target - position])
    .map((other) => (other.y - y) / Math.hypot(other.x - x, other.y - y));
  const [up, down] = extent([0, ...slopes]);
  return down > 0.1 - up ? -1 : 1;
}

/** Links between the same two nodes fan out. */
function withBends(links) {
  const pair = (link) =>
    `${Math.min(link.source, link.target)} ${Math.max(link.source, link.target)}`;
  const groups = new Map(links.map((link) => [pair(link), []]));
  links.forEach((link) => groups.get(pair(link)).push(link));
  return links.map((link) => {
    const group = groups.get(pair(link));
    const turn = group.indexOf(link);
    return {
      ...link,
      turn,
      bend: (turn - (group.length - 1) / 2) * BEND * (link.source < link.target ? 2 : -2),
    };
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
  return [1 / 3, 2 / 3].map((share) => ({
    x: from.x + dx * share - dy * aside,
    y: from.y + dy * share + dx * aside,
  }));
}

function drawLink(link, from, to) {
  const [first, second] = controlPoints(link, from, to);
  const [start, end] = [towards(from, first, from.radius + 1), towards(to, second, to.radius + 2)];
  const d = `M${start.x} ${start.y}C${first.x} ${first.y} ${second.x} ${second.y} ${end.x} ${end.y}`;
  const angle = (Math.atan2(to.y - second.y, to.x - second.x) * 180) / Math.PI;
  const t = link.captionAt ?? 0.5;
  const along = (axis) =>
    (1 - t) ** 3 * start[axis] +
    3 * t * (1 - t) * ((1 - t) * first[axis] + t * second[axis]) +
    t ** 3 * end[axis];
  const wire = svg(
    "g.link",
    {
      class: ["dashed", "broken", "chosen"].filter((kind) => link[kind]).join(" "),
      "--colour": link.colour,
      ...pressable(link.onPick),
    },
    tooltip(link.tooltip),
    svg("path.reach", { d }),
    svg("path.wire", { d, "stroke-width": link.width ?? 1.5 }),
    link.directed &&
      svg("path.head", {
        d: "M1 0l-9 4v-8z",
        transform: `translate(${end.x} ${end.y}) rotate(${angle})`,
      }),
  );
  // Only a level link limits its caption's length. The tooltip always has all of it.
  const level = from !== to && Math.abs(from.y - to.y) < 3 * from.radius;
  const letters = Math.min(
    18,
    level ? Math.floor((Math.abs(end.x - start.x) - 6) / LETTER_WIDTH) : Infinity,
  );
  const fits = link.caption && letters >= Math.min(4, link.caption.length);
  return { wire, caption: fits && tag(along("x"), along("y"), clip(link.caption, letters)) };
}

function tag(x, y, words) {
  const width = LETTER_WIDTH * words.length + 2;
  const backing = svg("rect.backing", { x: x - width / 2, y: y - 7, width, height: 14, rx: 4 });
  return svg("g", { "pointer-events": "none" }, backing, text(x, y, words, "halo"));
}

function drawNode(node, roomy) {
  const { radius, colours = [] } = node;
  const filled = colours.length > 0 && !node.hollow;
  return svg(
    "g.node",
    { transform: `translate(${node.x} ${node.y})`, ...pressable(node.onPick) },
    tooltip(node.tooltip),
    node.chosen && svg("circle.ring", { r: radius + 4 }),
    filled
      ? slices(colours, radius)
      : svg(node.hollow ? "circle.hollow" : "circle.plain", { r: radius }),
    roomy &&
      node.name &&
      text(
        0,
        0,
        clip(node.name, 4),
        `${filled ? "inverse" : "strong"} ${node.name.length > 3 ? "small" : ""}`,
      ),
    roomy &&
      node.caption &&
      text(0, node.side * (radius + 11), clip(node.caption, 20), "strong halo"),
  );
}

function slices(colours, radius) {
  if (colours.length === 1) return svg("circle", { r: radius, fill: colours[0] });
  const rim = (at) => {
    const angle = (2 * Math.PI * at) / colours.length;
    return `${radius * Math.sin(angle)} ${-radius * Math.cos(angle)}`;
  };
  return colours.map((fill, at) =>
    svg("path", { d: `M0 0L${rim(at)}A${radius} ${radius} 0 0 1 ${rim(at + 1)}z`, fill }),
  );
}
