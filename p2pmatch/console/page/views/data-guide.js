// What the data holds, for somebody who is about to write a pattern. It is asked for when opened.

import { newestOnly } from "../kit/api.js";
import { html, region } from "../kit/dom.js";
import * as format from "../kit/format.js";
import { fields, form, splitIds } from "../kit/forms.js";
import { cautions } from "../kit/jobs.js";
import { failed, loading, soft, table } from "../kit/parts.js";

const LABELS_SHOWN = 12;

export function dataGuide(cutFromData) {
  const summary = region(({ value, error }) => {
    if (error) return failed(error, "Close this and open it again to retry.");
    return value ? draw(value) : loading("Describing the data", "Each peer sums up its shard.");
  });
  const ask = newestOnly(summary.update);
  const ontoggle = ({ target }) => {
    if (!target.open) return;
    summary.update({});
    ask("data");
  };
  const sample = form(
    ({ ids, hops }) => cutFromData({ ids: splitIds(ids), hops }),
    fields(
      [
        {
          name: "ids",
          label: "Or start from the data: a sample around these ids",
          type: "text",
          size: "wide",
          hint: "id, id",
        },
        { name: "hops", label: "Hops", hint: "1" },
      ],
      html("button", { type: "submit" }, "Use as the pattern"),
    ),
  );
  return html(
    "details.card",
    { ontoggle },
    html("summary", "What the data holds"),
    html("div.stack", summary, sample),
  );
}

function draw(data) {
  const about = data.sizes.exact ? "" : "about ";
  const parts = ["node", "edge"].map((kind) =>
    part(about + format.plural(data.sizes[`${kind}s`], kind), data[`${kind}s`]),
  );
  return [cautions(data), html("div.columns", parts)];
}

function part(title, { labels, attributes }) {
  const commonest = Object.entries(labels)
    .sort((a, b) => b[1] - a[1])
    .map(([label]) => label);
  const more =
    commonest.length > LABELS_SHOWN ? `, and ${commonest.length - LABELS_SHOWN} more` : "";
  const range = ({ numbers, times }) => {
    if (times) return `${format.moment(times.low)} to ${format.moment(times.high)}`;
    return numbers ? `${format.number(numbers.low)} to ${format.number(numbers.high)}` : "text";
  };
  const columns = [
    ["Attribute", ([name]) => name],
    ["Values", ([, each]) => range(each)],
    ["Filled", ([, each]) => format.count(each.count), "number"],
  ];
  return html(
    "div.stack",
    html(
      "p",
      html("strong", title),
      commonest.length > 0 &&
        soft(`, labelled ${commonest.slice(0, LABELS_SHOWN).join(", ")}${more}`),
    ),
    Object.keys(attributes).length > 0 &&
      table(columns, Object.entries(attributes), { tallest: 150 }),
  );
}
