// Cutting and slowing an experiment's links, and crashing its peers, by hand.

import { html, region } from "../kit/dom.js";
import { field, setChoices, valuesOf } from "../kit/forms.js";
import { badge, button, card, peerKey, soft, table } from "../kit/parts.js";
import { store } from "../kit/store.js";

export function faultControls(act) {
  const changes = [["cut", "cut"], ...store.state.profiles.map((name) => [name, `like ${name}`])];
  const inputs = html(
    "div.fields",
    field({ name: "a", label: "Between", choices: [] }),
    field({ name: "b", label: "And", choices: [] }),
    field({ name: "to", label: "Make it", choices: changes }),
    html(
      "div.actions",
      button("Apply", () => act("lab/link", valuesOf(inputs))),
    ),
  );
  const links = region((faults) => {
    const columns = [
      ["Link", ({ ends }) => ends.join(" – ")],
      ["Now", ({ state }) => badge(state, state === "cut" ? "bad" : "warn")],
      [
        "",
        ({ ends: [a, b] }) => button("Restore", () => act("lab/link", { a, b, to: "restore" })),
        "number",
      ],
    ];
    return faults.length
      ? table(columns, faults, { tallest: 190 })
      : soft("Every link is as it began.");
  });
  const peers = region((names, down, believed) => {
    const change = (name, to) =>
      button(to === "crash" ? "Crash" : "Restart", () => act("lab/peer", { name, to }));
    const columns = [
      ["Peer", peerKey],
      ["Process", (name) => (down.includes(name) ? badge("crashed", "bad") : soft("running"))],
      [
        "Believed",
        (name) => badge(believed.find((peer) => peer.name === name)?.state ?? "unknown"),
      ],
      ["", (name) => change(name, down.includes(name) ? "restart" : "crash"), "number"],
    ];
    return table(columns, names, { tallest: 230 });
  });
  return {
    element: html("div.stack", card("Links", null, inputs, links), card("Peers", null, peers)),
    update({ peers: names, faults }) {
      const devices = [...names, "originator"];
      setChoices(inputs.querySelector("[name=a]"), devices);
      setChoices(inputs.querySelector("[name=b]"), [["", "everyone"], ...devices]);
      links.update(faults.filter(({ ends }) => ends.length === 2));
      peers.update(
        names,
        faults.filter(({ ends }) => ends.length === 1).map(({ ends }) => ends[0]),
        store.state.peers,
      );
    },
  };
}
