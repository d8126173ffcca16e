// Which columns can be predicted, and the fields that choose one.

import { choice, fill, h } from "./dom.js";

// The pairs of which the API knows which level counts as 1, in sorted order.
const YES_NO = ["no,yes", "false,true", "0,1"];

/** A category's levels, the commonest first. Spellings that differ by case alone are one level. */
function levelsOf({ type, summary }) {
  const spellings = Object.keys(summary.top ?? {}).sort((a, b) => summary.top[b] - summary.top[a]);
  if (type !== "category" || spellings.length < summary.distinct) return [];
  if (spellings.length === 2) return spellings;
  return spellings.filter((text, at) => spellings.findIndex((other) => other.toLowerCase() === text.toLowerCase()) === at);
}

function positiveField(column) {
  const levels = column ? levelsOf(column) : [];
  const pair = levels.map((level) => level.toLowerCase()).sort().join();
  // The rarer level comes first, since it is usually the event of interest.
  return levels.length === 2 && !YES_NO.includes(pair) && choice("Probability of", { name: "positive" }, levels.reverse());
}

/** The choice of a target and, while that has two levels that are not a yes and a no, of one level. */
export function targetFields(dataset) {
  const columns = dataset.columns.filter(({ role }) => !role);
  const targets = [...columns.filter(({ type }) => type === "number"), ...columns.filter((column) => levelsOf(column).length === 2)];
  const positive = h("div", { class: "contents" }, positiveField(targets[0]));
  const onchange = ({ target }) => fill(positive, positiveField(targets[target.selectedIndex]));
  return [choice("Column to predict", { name: "target", onchange }, targets.map(({ name }) => name)), positive];
}
