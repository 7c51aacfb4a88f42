// Forms. A field is `{name, label}` with any of `value`, `hint`, `choices`, `type`, `size`, `help`.

import { html, replace } from "./dom.js";

export function setChoices(select, choices) {
  const pairs = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, choice]));
  if (select.offered === JSON.stringify(pairs)) return;
  select.offered = JSON.stringify(pairs);
  const before = select.value;
  replace(
    select,
    pairs.map(([value, text]) => html("option", { value, selected: value === before }, text)),
  );
}

export function field({ name, label, value, hint, choices, type = "number", size, help }) {
  const attributes = { name, type, value, placeholder: hint, step: "any", autocomplete: "off" };
  const control = choices ? html("select", { name }) : html("input", attributes);
  if (choices) setChoices(control, choices);
  return html("label.field", { class: size, title: help }, html("span", label), control);
}

export const fields = (list, ...more) => html("div.fields", list.map(field), more);

/** What is filled in. Empty fields are left out, so that the console's defaults apply. */
export function valuesOf(element) {
  const read = { number: (input) => input.valueAsNumber, checkbox: (input) => input.checked };
  const filled = [...element.querySelectorAll("[name]")].filter((input) => input.value !== "");
  return Object.fromEntries(
    filled.map((input) => [input.name, read[input.type]?.(input) ?? input.value]),
  );
}

export function form(submit, ...content) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(valuesOf(event.target));
  };
  return html("form.stack", { onsubmit }, content);
}

export const submitButton = (text) => html("button.primary", { type: "submit" }, text);

/** Ids separated by commas. One that holds a comma goes in double quotes. */
export function splitIds(text = "") {
  const pieces = text.match(/\s*"(?:[^"]|"")*"\s*(?=,|$)|[^,]+/g) ?? [];
  const unquoted = (id) => (/^".*"$/s.test(id) ? id.slice(1, -1).replaceAll('""', '"') : id);
  return pieces.map((id) => unquoted(id.trim())).filter(Boolean);
}
