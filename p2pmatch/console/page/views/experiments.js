// Start peers on planted data or from a scenario, spoil their links, and see what it costs.

import { attempt } from "../kit/api.js";
import { html, region } from "../kit/dom.js";
import { field, fields, form, submitButton } from "../kit/forms.js";
import { alone, button, card, empty, failed, loading, soft, table } from "../kit/parts.js";
import { refresh, store } from "../kit/store.js";
import { faultControls } from "./faults.js";
import { scoreCard, scriptCard } from "./lab-results.js";

const PLANTING = [
  { name: "nodes", label: "Nodes", value: 5000 },
  { name: "peers", label: "Peers", value: 3 },
  { name: "patterns", label: "Patterns", value: 1 },
  { name: "pattern_size", label: "Pattern nodes", value: 6 },
  { name: "copies", label: "Copies", value: 20 },
  {
    name: "noise",
    label: "Noise",
    value: 3,
    help: "The deviation of a copy's numbers, which run from 0 to 100.",
  },
  { name: "seed", label: "Seed", value: 1 },
];

export const experiments = {
  title: "Experiments",
  about: "Real peers on this machine, behind links that you can spoil.",
  create,
};

function create() {
  const problem = region((error) => error && failed(error));
  const act = async (path, body) => {
    problem.update((await attempt(path, body)).error);
    await refresh();
  };
  const profile = field({
    name: "profile",
    label: "Links",
    choices: store.state.profiles,
    size: "medium",
  });
  const planting = form(
    (values) => act("lab", values),
    fields(PLANTING, profile, html("div.actions", submitButton("Start"))),
  );
  const setup = html(
    "div.stack",
    card("Generate planted data", null, planting),
    scenarioCard(store.state.scenarios, act),
  );
  const heading = region((lab) => lab && labHeading(lab, act));
  const faults = faultControls(act);
  const results = region((lab, run) => [scriptCard(lab), scoreCard(lab, run)]);
  const bench = html("div.columns.narrow-left", faults.element, results);
  problem.update(null);
  return {
    content: [problem, heading, setup, bench],
    update() {
      const { lab } = store.state;
      const { running, error } = store.runs.match ?? {};
      setup.hidden = Boolean(lab && !lab.error);
      bench.hidden = !lab?.peers.length;
      heading.update(
        lab && {
          name: lab.name,
          about: lab.about,
          stage: lab.stage,
          error: lab.error,
          ready: !bench.hidden,
        },
      );
      if (bench.hidden) return;
      faults.update(lab);
      results.update(lab, { running, error });
    },
  };
}

function scenarioCard(scenarios, act) {
  const columns = [
    ["Name", (each) => html("strong", each.name), "tight"],
    ["What happens", (each) => each.about],
    ["", (_, scenario) => button("Play", () => act("lab", { scenario })), "number"],
  ];
  const none = empty(
    "No scenario was given",
    "Start the console with --scenario and a file or a folder, such as the project's scenarios.",
  );
  return card(
    "Or play a scenario",
    null,
    scenarios.length ? table(columns, scenarios, { tallest: 480 }) : none,
  );
}

function labHeading({ name, about, stage, error, ready }, act) {
  const end = button(error ? "Dismiss" : "End the experiment", () => act("lab/close", {}));
  const bar = html(
    "div.row",
    html("h2", `Experiment: ${name}`),
    soft(about || (ready && "Every view now shows these peers.")),
    html("div.actions", end),
  );
  if (error) return [bar, failed(error, "Change the settings and start again.")];
  return [
    bar,
    !ready &&
      alone(loading(stage, "Each peer is a process of its own, so this takes a few seconds.")),
  ];
}
