// The peers on a ring, with the traffic between them.

import { peerColour } from "../kit/colours.js";
import * as format from "../kit/format.js";
import { graph } from "./graph.js";

export const MOST_MAPPED = 20;
const [PEERS_NAMED, LINKS_LABELLED] = [10, 6];

const isTroubled = (peer) => peer.state !== "alive" || !peer.answered;

/** Of too many peers: the one chosen, those in trouble, and then the first by name. */
function sample(peers, chosen) {
  const urgency = (peer) => (peer.name === chosen ? 2 : Number(isTroubled(peer)));
  const kept = new Set(peers.toSorted((a, b) => urgency(b) - urgency(a)).slice(0, MOST_MAPPED));
  return peers.filter((peer) => kept.has(peer));
}

export function peerMap(view, { chosen, onPick, ...size }) {
  const peers = sample(view.peers, chosen);
  const largest = Math.max(1, ...peers.map((peer) => peer.nodes + peer.edges));
  const nodes = peers.map((peer, at) => {
    const angle = (2 * Math.PI * (at + (peers.length % 2 ? 0 : -0.5))) / peers.length;
    const state = peer.state === "alive" && !peer.answered ? "silent" : peer.state;
    const named = peers.length <= PEERS_NAMED || peer.name === chosen;
    return {
      x: 1.2 * Math.sin(angle),
      y: -Math.cos(angle),
      size: 0.6 + 0.6 * Math.sqrt((peer.nodes + peer.edges) / largest),
      caption: isTroubled(peer) ? `${format.clip(peer.name, 9)} (${state})` : named && peer.name,
      side: Math.cos(angle) > 0 ? -1 : 1,
      colours: [peerColour(peer.name)],
      hollow: isTroubled(peer),
      tooltip: `${peer.name}\n${peer.address}\n${state}`,
      chosen: peer.name === chosen,
      onPick: () => onPick(peer.name),
    };
  });
  const links = view.links
    .map((link) => ({
      link,
      ends: [link.from, link.to].map((name) => peers.findIndex((peer) => peer.name === name)),
    }))
    .filter(({ ends }) => !ends.includes(-1));
  const drawn = links.map(({ link, ends: [source, target] }) => ({
    source,
    target,
    // Opposite links cross in the middle.
    captionAt: peers.length === 4 && Math.abs(source - target) === 2 ? 0.3 : 0.5,
    width: Math.max(1, Math.min(6, Math.log10(link.rate || 1))),
    dashed: link.state !== "up",
    broken: link.state === "down",
    caption:
      links.length <= LINKS_LABELLED && link.round_trip != null && format.seconds(link.round_trip),
    tooltip: `${link.from} – ${link.to}\n${link.state}\nround trip ${format.seconds(link.round_trip)}\n${format.bytes(link.bytes)}`,
  }));
  return graph("The peers and their links", { nodes, links: drawn, ...size });
}
