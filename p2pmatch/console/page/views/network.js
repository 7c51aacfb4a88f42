// Who is in the network, how the links are doing, and where the peers' views differ.

import { MOST_MAPPED, peerMap } from "../figures/peer-map.js";
import { attempt } from "../kit/api.js";
import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { noSource } from "../kit/jobs.js";
import { alone, badge, card, failed, loading, peerKey, soft, table } from "../kit/parts.js";
import { store } from "../kit/store.js";

// Asking costs traffic, so a slow network is asked less often.
const LEAST_REST = 1500;
const REST_FOR_EACH_SECOND = 2000;
const LONGEST_REST = 15000;
const STALE_AFTER = 10000;

export const network = {
  title: "Network",
  about: "Each peer's own account of its links and its neighbours.",
  create,
};

function create() {
  let [answer, chosen, epoch, due] = [null, null, null, 0];
  const choose = (name) => {
    chosen = name === chosen ? null : name;
    update();
  };
  const output = region(({ ready, unreachable }, { value, error } = {}) => {
    if (!ready) return alone(noSource());
    const problem = error ?? unreachable;
    const alarm =
      problem &&
      failed(problem, "Check that a peer is running and can be reached. The console keeps trying.");
    if (value) return [alarm, draw(value, chosen, choose)];
    return alarm || alone(loading("Asking the peers", "A silent one is given a few seconds."));
  });

  async function ask() {
    const [asked, began] = [epoch, Date.now()];
    due = Infinity;
    const { value, error } = await attempt("network");
    const slowest = Math.max(0, ...(value?.peers ?? []).map((peer) => peer.round_trip ?? 0));
    due = Date.now() + Math.min(LONGEST_REST, LEAST_REST + REST_FOR_EACH_SECOND * slowest);
    if (asked === epoch)
      answer = value ? { value: withLinks(value, began / 1000, answer?.value) } : { error };
    update(false);
  }

  function update(mayAsk = true) {
    const { source } = store.state;
    if (source.epoch !== epoch) [answer, chosen, epoch] = [null, null, source.epoch];
    if (Date.now() > due + STALE_AFTER) answer = null;
    if (mayAsk && source.ready && !document.hidden && Date.now() >= due) ask();
    output.update(source, answer ?? {}, chosen);
  }
  return { content: output, update };
}

/** Joins the two ends' accounts of each link, and takes rates from the view before. */
function withLinks(view, time, before) {
  const states = new Map(view.peers.map((peer) => [peer.name, peer.state]));
  const earlier = new Map(before?.links.map((link) => [link.key, link]));
  const links = new Map();
  const gone = { round_trip: null, rate: null };
  for (const peer of view.peers) {
    for (const end of peer.links.filter((each) => states.has(each.to))) {
      const key = JSON.stringify([peer.name, end.to].sort());
      if (links.has(key) && end.round_trip == null) continue;
      const bytes = end.sent + end.received;
      const last = earlier.get(key);
      const rate =
        last?.from === peer.name ? Math.max(0, bytes - last.bytes) / (time - before.time) : null;
      const resting = states.get(end.to) === "alive" ? "idle" : "down";
      const state = end.via.length
        ? "relayed"
        : end.connected && resting === "idle"
          ? "up"
          : resting;
      links.set(key, {
        ...end,
        key,
        from: peer.name,
        bytes,
        rate,
        state,
        ...(state === "down" && gone),
      });
    }
  }
  return { ...view, time, links: [...links.values()].sort((a, b) => a.key.localeCompare(b.key)) };
}

function draw(view, chosen, choose) {
  const sampled = view.peers.length > MOST_MAPPED;
  const legend = sampled
    ? `${MOST_MAPPED} of ${view.peers.length}, troubled ones first`
    : "Size: shard · Width: traffic";
  const map = card(
    "Map",
    soft(legend),
    peerMap(view, { width: 440, height: 310, chosen, onPick: choose }),
  );
  const peers = card(
    "Peers",
    soft(`as of ${format.clock(view.time)}`),
    peerTable(view.peers, chosen, choose),
  );
  return html(
    "div.columns.narrow-left",
    html("div.stack", map, disagreements(view.disagreements), suspicions(view)),
    html("div.stack", peers, linkCard(view.links, chosen)),
  );
}

function peerTable(peers, chosen, choose) {
  const measured = (show) => (peer) => (peer.answered ? show(peer) : "–");
  const doing = (peer) => peer.problem ?? peer.jobs.map((job) => job.kind).join(", ");
  const columns = [
    ["Peer", (peer) => html("div", { title: peer.address }, peerKey(peer.name))],
    [
      "State",
      (peer) =>
        peer.state === "alive" && !peer.answered ? badge("silent", "warn") : badge(peer.state),
    ],
    ["Nodes", (peer) => format.count(peer.nodes), "number"],
    ["Edges", (peer) => format.count(peer.edges), "number"],
    ["Round trip", measured((peer) => format.seconds(peer.round_trip)), "number"],
    ["Sent", measured((peer) => format.bytes(peer.sent)), "number"],
    ["Received", measured((peer) => format.bytes(peer.received)), "number"],
    [
      "Jobs",
      (peer) =>
        html(
          "span.soft",
          { title: doing(peer) },
          format.clip(peer.answered ? doing(peer) || "idle" : "–", 16),
        ),
    ],
  ];
  const picked = peers.findIndex((peer) => peer.name === chosen);
  return table(columns, peers, { picked, onPick: (peer) => choose(peer.name), tallest: 310 });
}

function linkCard(all, chosen) {
  const links = all.filter((link) => chosen == null || [link.from, link.to].includes(chosen));
  const tones = { up: "good", relayed: "warn", down: "bad" };
  const columns = [
    ["Between", (link) => [link.from, link.to].sort().map(peerKey)],
    [
      "State",
      (link) => [
        badge(link.state, tones[link.state]),
        link.via.length > 0 && soft(` by ${link.via.join(", ")}`),
      ],
    ],
    ["Round trip", (link) => format.seconds(link.round_trip), "number"],
    [
      "Now",
      (link) => (link.rate == null ? "–" : `${format.bytes(Math.round(link.rate))}/s`),
      "number",
    ],
    ["In all", (link) => format.bytes(link.bytes), "number"],
    ["Retries", (link) => format.count(link.retries), "number"],
  ];
  return card(
    chosen == null ? "Links" : `Links of ${chosen}`,
    links.length > 0 && soft("Choose a peer to see only its links"),
    links.length
      ? table(columns, links, { tallest: 250 })
      : soft("No peer reported a link. It takes two that are running."),
  );
}

function disagreements(found) {
  const views = ({ views }) =>
    Object.entries(views).map(([state, peers]) =>
      html("p", badge(state), ` to ${peers.join(", ")}`),
    );
  const columns = [
    ["About", (each) => peerKey(each.about)],
    ["Views", views],
  ];
  return card(
    "Disagreements",
    null,
    found.length
      ? table(columns, found, { tallest: 150 })
      : soft("The peers that answered all agree."),
  );
}

function suspicions({ suspicions: found, time }) {
  const columns = [
    ["When", (each) => format.clock(time - each.age), "tight"],
    ["Who", (each) => peerKey(each.by)],
    ["Found", (each) => [peerKey(each.about), badge(each.state)]],
  ];
  return card(
    "Suspicions",
    null,
    found.length ? table(columns, found, { tallest: 160 }) : soft("No peer has suspected another."),
  );
}
