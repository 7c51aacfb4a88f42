// What the views share: the console's state, and the newest run of each kind.

import { attempt, pause } from "./api.js";

const STATE_EVERY = 1000;
const RUN_EVERY = 200;
const listeners = [];

export const store = { state: null, lost: null, runs: {}, rank: 0 };

export const onChange = (listener) => listeners.push(listener);
export const changed = () => listeners.forEach((listener) => listener());

export async function refresh() {
  const { value, error } = await attempt("state");
  store.lost = error;
  if (value) {
    if (value.source.epoch !== store.state?.source.epoch) store.runs = {};
    store.state = value;
    for (const [kind, id] of Object.entries(value.runs)) {
      if (id > (store.runs[kind]?.id ?? 0) && !store.runs[kind]?.starting) follow(kind, id);
    }
  }
  changed();
}

export async function keepFresh() {
  for (;;) {
    await refresh();
    await pause(STATE_EVERY);
  }
}

export async function startRun(kind, request) {
  const id = store.runs[kind]?.id;
  store.runs[kind] = { id, running: true, starting: true };
  if (kind === "match") store.rank = 0;
  changed();
  const { value, error } = await attempt(`runs/${kind}`, request);
  if (value) return follow(kind, value.id);
  store.runs[kind] = { id, error };
  changed();
}

export const stopRun = (kind) => attempt(`runs/${kind}/stop`, {});

async function follow(kind, id) {
  const current = () =>
    store.runs[kind]?.id === id && store.runs[kind].running && !store.runs[kind].starting;
  store.runs[kind] = { id, running: true };
  while (current()) {
    const { value, error } = await attempt(`runs/${kind}`);
    if (!current()) return;
    store.runs[kind] = value ?? { id, error };
    id = store.runs[kind].id;
    changed();
    await pause(RUN_EVERY);
  }
}

/** Open a view, and hand it something to start from. */
export function go(view, gift) {
  store.gift = gift && { view, ...gift };
  location.hash = view;
}
