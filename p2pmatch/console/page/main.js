// The frame: navigation, what the console is attached to, and the view that is open.

import { html, region } from "./kit/dom.js";
import { badge, failed, loading, soft } from "./kit/parts.js";
import { keepFresh, onChange, store } from "./kit/store.js";
import { beliefs } from "./views/beliefs.js";
import { centrality } from "./views/centrality.js";
import { experiments } from "./views/experiments.js";
import { like } from "./views/like.js";
import { match } from "./views/match.js";
import { metrics } from "./views/metrics.js";
import { discover, learn } from "./views/mining.js";
import { network } from "./views/network.js";
import { query } from "./views/query.js";
import { trace } from "./views/trace.js";
import { whyNot } from "./views/why-not.js";

// A view is {title, about, create}. `create` gives {content, update, receive}; `update` is called
// while the view is open, at least once a second.
const GROUPS = {
  Watch: { network, metrics },
  Search: { query, match, beliefs, "why-not": whyNot, trace },
  Mine: { discover, learn, like, centrality },
  Try: { experiments },
};
const VIEWS = new Map(Object.values(GROUPS).flatMap(Object.entries));
const main = document.querySelector("main");
const nav = document.querySelector("nav");
const created = new Map();
const waiting = main.appendChild(
  loading("Reaching the console", "If this lasts, look at its terminal."),
);

const alarm = region((lost) => lost && failed(lost), document.querySelector("#alarm"));
const source = region(({ name, ready, unreachable }, peers) => {
  const alive = peers.filter((peer) => peer.state === "alive").length;
  const expected = peers.filter((peer) => peer.state !== "left").length;
  const health = unreachable
    ? badge("no peer answers", "bad")
    : badge(`${alive} of ${expected} alive`, alive === expected ? "good" : "warn");
  return html(
    "div",
    ready && health,
    html("span.soft", { title: name }, name.replace(/^.*\/(?=.)/, "…/")),
  );
}, document.querySelector("#source"));

function create(name) {
  const { title, about, create } = VIEWS.get(name);
  const view = create();
  const heading = html("header", html("h1", title), soft(about));
  view.element = main.appendChild(
    html("div.view", { id: `view-${name}` }, heading, html("div.stack", view.content)),
  );
  created.set(name, view);
  return view;
}

function show() {
  alarm.update(store.lost);
  waiting.hidden = Boolean(store.state || store.lost);
  if (!store.state) return;
  source.update(store.state.source, store.state.peers);
  const asked = location.hash.slice(1);
  const name = VIEWS.has(asked) ? asked : store.state.source.home;
  const view = created.get(name) ?? create(name);
  for (const each of created.values()) each.element.hidden = each !== view;
  for (const anchor of nav.querySelectorAll("a"))
    anchor.ariaCurrent = anchor.hash === `#${name}` ? "page" : null;
  document.title = `${VIEWS.get(name).title} · p2pmatch`;
  if (store.gift?.view === name) {
    const gift = store.gift;
    store.gift = null;
    view.receive(gift);
  }
  view.update();
}

for (const [group, views] of Object.entries(GROUPS)) {
  nav.append(
    html("p", group),
    ...Object.entries(views).map(([name, { title }]) => html("a", { href: `#${name}` }, title)),
  );
}
addEventListener("hashchange", show);
onChange(show);
keepFresh();
