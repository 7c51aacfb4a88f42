// One colour for each peer, the same in every view.

import { store } from "./store.js";

const SERIES = [
  "#3566c4",
  "#1d8f80",
  "#c9791a",
  "#8a5bbf",
  "#c2527d",
  "#5f8f2b",
  "#2b8fb8",
  "#8c6a4f",
];
export const GREY = "#7b8796";

export const seriesColour = (position) => SERIES[position % SERIES.length];

export function peerColour(name) {
  const position = store.state.peers.findIndex((peer) => peer.name === name);
  return position < 0 ? GREY : seriesColour(position);
}
