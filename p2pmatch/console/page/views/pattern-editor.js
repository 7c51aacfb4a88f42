// A pattern as text beside its drawing. An edit of either shows in the other.

import { patternFigure } from "../figures/pattern.js";
import { newestOnly } from "../kit/api.js";
import { html, region } from "../kit/dom.js";
import { field, setChoices, valuesOf } from "../kit/forms.js";
import { button, card, empty, failed, notice, soft, upload } from "../kit/parts.js";

const TYPING_REST = 250;
const LARGEST_FILE = 1 << 20;
const NEW_NODE = "";

export function patternEditor() {
  let [drawing, answer, chosen, timer] = [null, {}, null, null];
  // Whether the last request was to replace the text, rather than to draw it.
  let rewriting = false;
  const placeholder = '(a:Person {age: ~40 +- 10})-[:works_at]->(b {name: ~"Acme"})';
  const text = html("textarea", {
    name: "pattern",
    "aria-label": "Pattern",
    placeholder,
    spellcheck: "false",
  });
  const problem = region(({ error, value }) =>
    error ? failed(error) : value?.warnings?.map((each) => notice("warn", each)),
  );
  const picture = region(() =>
    drawing
      ? [patternFigure(drawing, { width: 620, height: 206, chosen, onPick: pick }), clauses()]
      : empty("No pattern yet", "Type one, load a file, or build one with the row below."),
  );
  const addButton = button("Add", add);
  const linkFields = html(
    "div.fields",
    field({ name: "source", label: "From", choices: [], size: "medium" }),
    field({ name: "label", label: "Link label", type: "text", hint: "any" }),
    field({ name: "target", label: "To", choices: [], size: "medium" }),
    field({ name: "newLabel", label: "New node's label", type: "text", hint: "any" }),
    html("div.actions", addButton),
  );
  const removeButton = button("Remove", remove, { title: "Click a node, a link or a condition first" });

  /** What the figure cannot draw. */
  function clauses() {
    const clause = (part, words, position) =>
      button(words, () => pick({ part, position }), {
        class: "clause",
        title: words,
        "aria-pressed": String(chosen?.part === part && chosen.position === position),
      });
    const { conditions, forbidden, document } = drawing;
    const rules = [
      ...conditions.map((condition, at) => clause("conditions", condition.text, at)),
      ...forbidden.map((words, at) => clause("forbidden", words, at)),
    ];
    return [
      rules.length > 0 && html("div.clauses", soft("WHERE"), rules),
      document.return && html("div.clauses", soft("RETURN"), html("code", document.return)),
    ];
  }

  function take(newest) {
    answer = newest;
    if (newest.value) [drawing, chosen] = [newest.value, null];
    if (newest.value && rewriting) text.value = drawing.text;
    render();
  }
  const send = newestOnly(take);

  function request(path, body, rewrite) {
    clearTimeout(timer);
    rewriting = rewrite;
    return send(path, body);
  }

  function read() {
    if (text.value.trim()) return request("pattern", { pattern: text.value }, false);
    drawing = null;
    take({});
  }

  function pick(part) {
    chosen = JSON.stringify(part) === JSON.stringify(chosen) ? null : part;
    if (chosen?.part === "nodes")
      linkFields.querySelector("[name=source]").value = drawing.nodes[chosen.position].name;
    render();
  }

  /** `change` gets the nodes, as a map in their order, and the links. */
  function edit(change, conditions = drawing?.conditions ?? []) {
    const document = drawing?.document ?? {};
    const nodes = new Map(drawing?.nodes.map(({ name }) => [name, document.nodes[name]]));
    const links = change(nodes, [...(document.links ?? [])]);
    if (!nodes.size) return set("");
    const conjuncts = conditions.map((each) => (each.soft ? each.text : `(${each.text})`));
    const where = conjuncts.join(" AND ") || undefined;
    const edited = { ...document, nodes: Object.fromEntries(nodes), links, where };
    request("pattern", { pattern: JSON.stringify(edited) }, true);
  }

  function add() {
    const { source, label, target, newLabel } = valuesOf(linkFields);
    edit((nodes, links) => {
      const end = target ?? freshName(nodes);
      if (target == null) nodes.set(end, { label: newLabel });
      // In Cypher, a new link joins the last MATCH.
      const clause = links.findLast((link) => link.clause)?.clause;
      return source == null ? links : [...links, { source, target: end, where: { label }, clause }];
    });
  }

  /** A condition goes with any node or link that it reads. */
  function remove() {
    const { part, position } = chosen;
    const isChosen = (kind, at) => part === kind && position === at;
    const nodeGoes = (at) => isChosen("nodes", at);
    const linkGoes = (at) =>
      isChosen("links", at) || [drawing.links[at].source, drawing.links[at].target].some(nodeGoes);
    const kept = drawing.conditions.filter(
      ({ nodes, links }, at) =>
        !(isChosen("conditions", at) || nodes.some(nodeGoes) || links.some(linkGoes)),
    );
    edit((nodes, links) => {
      if (part === "conditions") return links;
      if (part === "links") return links.toSpliced(position, 1);
      // The document lists forbidden edges after the links that are drawn.
      if (part === "forbidden") return links.toSpliced(drawing.links.length + position, 1);
      const { name } = drawing.nodes[position];
      nodes.delete(name);
      return links.filter((link) => link.source !== name && link.target !== name);
    }, kept);
  }

  function render() {
    const names = drawing?.nodes.map((node) => node.name) ?? [];
    setChoices(linkFields.querySelector("[name=source]"), names.length ? names : [[NEW_NODE, "–"]]);
    setChoices(linkFields.querySelector("[name=target]"), [[NEW_NODE, "new node"], ...names]);
    // An edit of the drawing would overwrite text that it does not show.
    addButton.disabled = Boolean(answer.error) && !rewriting;
    removeButton.disabled = addButton.disabled || !chosen;
    problem.update(answer);
    picture.update(drawing, chosen);
  }

  function set(pattern) {
    text.value = pattern;
    return read();
  }

  async function load(file) {
    if (file.size > LARGEST_FILE)
      take({ error: `${file.name} is over the limit of 1 MiB for a pattern.` });
    else await set(await file.text());
  }

  text.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(read, TYPING_REST);
  });
  text.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) text.form.requestSubmit();
  });
  render();
  return {
    text: [text, problem],
    loadButton: upload("Load a file", load),
    picture: card("Drawing", removeButton, picture, linkFields),
    set,
    cutFromData: (body) => request("fragment", body, true),
  };
}

function freshName(nodes) {
  const letter = [..."abcdefghijklmnopqrstuvwxyz"].find((name) => !nodes.has(name));
  let number = nodes.size;
  while (nodes.has(`n${number}`)) number += 1;
  return letter ?? `n${number}`;
}
