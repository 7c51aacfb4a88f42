// The pieces that views are made of.

import { peerColour } from "./colours.js";
import { html, pressable } from "./dom.js";
import * as format from "./format.js";

const MOST_ROWS = 500;
const TONES = {
  good: ["alive", "proven", "complete", "passed"],
  warn: ["suspect", "peers-missing", "stopped"],
  bad: ["dead", "failed", "hung"],
  busy: ["running"],
};

export const soft = (...text) => html("span.soft", text);
export const link = (view, text) => html("a", { href: `#${view}` }, text);
export const clipped = (text) => html("span.clipped", { title: text }, text);
export const key = (colour, text) =>
  html("span.key", html("i", { "--colour": colour }), html("bdi", text));
export const peerKey = (name) => key(peerColour(name), name);
export const bar = (share) => html("span.bar", { "--share": `${100 * (share || 0)}%` });
export const button = (text, onclick, more = {}) =>
  html("button", { type: "button", onclick, ...more }, text);
export const notice = (tone, ...text) => html(`div.notice.${tone}`, text);

export function card(title, aside, ...content) {
  return html("section.card", html("header", html("h2", title), html("div.row", aside)), content);
}

export function badge(word, tone = Object.keys(TONES).find((each) => TONES[each].includes(word))) {
  return html("span.badge", { class: tone }, word === "peers-missing" ? "peers missing" : word);
}

export const empty = (title, ...advice) =>
  html("div.state", html("strong", title), html("p", advice));

export function loading(title, ...advice) {
  return html(
    "div.state",
    { role: "status" },
    html("div.spinner"),
    html("strong", title),
    html("p", advice),
  );
}

export function failed(message, ...advice) {
  return html(
    "div.notice.bad",
    { role: "alert" },
    html("pre", message),
    advice.length > 0 && html("p", advice),
  );
}

/** A state that fills a view. */
export const alone = (state) => html("section.card", state);

export function figures(values) {
  const pairs = Object.entries(values).map(([name, value]) =>
    html("div", html("dt", name), html("dd", value)),
  );
  return html("dl.figures", pairs);
}

/** A column is `[heading, cell(row, position), class]`. */
export function table(columns, rows, { onPick, picked, tallest } = {}) {
  const line = (row, at) =>
    html(
      "tr",
      { "aria-current": at === picked && "true", ...pressable(onPick && (() => onPick(row, at))) },
      columns.map(([, cell, kind]) => html("td", { class: kind }, cell(row, at))),
    );
  const head = html(
    "tr",
    columns.map(([heading, , kind]) => html("th", { class: kind }, heading)),
  );
  return html(
    "div.scroll",
    { "--tallest": tallest && `${tallest}px` },
    html("table", html("thead", head), html("tbody", rows.slice(0, MOST_ROWS).map(line))),
    rows.length > MOST_ROWS && soft(`The first ${MOST_ROWS} of ${format.count(rows.length)} rows.`),
  );
}

export const RANK = ["#", (_, at) => at + 1, "number"];

export function download(text, path, name) {
  return html("a.button", { href: `api/${path}`, download: name }, text);
}

export function upload(text, take) {
  const input = html("input", { type: "file", hidden: true, "aria-label": text });
  input.addEventListener("change", async () => {
    if (input.files.length) await take(input.files[0]);
    input.value = "";
  });
  return [button(text, () => input.click()), input];
}
