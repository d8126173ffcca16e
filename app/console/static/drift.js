// Whether new rows look like the training rows: for a model's live traffic, and for a scoring.

import { get } from "./api.js";
import { attempt, choice, count, details, fill, h, hint, number, section, table, tag, when } from "./dom.js";

const WINDOWS = [[24, "The last day"], [1, "The last hour"], [168, "The last week"]];
// More charts than this are folded away.
const MOST_OPEN_CHARTS = 6;
const share = (value) => `${(100 * value).toFixed(1)}%`;
const farthestFirst = (columns) => [...columns].sort((a, b) => b.distance - a.distance);

function distributions({ name, distance, bins }) {
  const largest = Math.max(...bins.flatMap((bin) => [bin.training, bin.new]));
  const bar = (value, kind) => {
    const element = h("div", { class: `bar ${kind}` });
    element.style.width = `${(100 * value) / largest}%`;
    return element;
  };
  const rows = bins.map((bin) => [
    h("span", {}, bin.label),
    h("div", {}, bar(bin.training, "training"), bar(bin.new, "new")),
    h("span", {}, `${share(bin.training)} → ${share(bin.new)}`),
  ]);
  const caption = h("figcaption", {}, h("strong", {}, name), `, distance ${distance.toFixed(2)}`);
  return h("figure", { class: "drift" }, caption, h("div", { class: "contributions" }, rows));
}

/** A report's verdict, the two distributions of whatever drifted, and every distance. */
export function driftReport({ rows, features, prediction }) {
  const predicted = { ...prediction, name: "The prediction" };
  const drifted = [...farthestFirst(features), predicted].filter((each) => each.drifted);
  const driftedFeatures = features.filter((each) => each.drifted).length;
  const what = [driftedFeatures > 0 && `${driftedFeatures} of ${count(features.length, "feature")}`, prediction.drifted && "the prediction"];
  const verdict = drifted.length
    ? h("p", { class: "warning" }, `Drift in ${what.filter(Boolean).join(", and in ")}, over ${count(rows, "row")}.`)
    : h("p", {}, `No drift was found in ${count(rows, "row")}.`);
  const legend = hint(h("span", { class: "swatch training" }), "Training rows ", h("span", { class: "swatch new" }), "New rows");
  const charts = (columns) => h("div", { class: "halves" }, columns.map(distributions));
  const folded = drifted.slice(MOST_OPEN_CHARTS);
  const distances = [predicted, ...farthestFirst(features)].map((each) => [each.name, each.distance?.toFixed(2) ?? "–", each.drifted && tag("drifted", "failed")]);
  return [
    verdict,
    drifted.length > 0 && [legend, charts(drifted.slice(0, MOST_OPEN_CHARTS))],
    folded.length > 0 && details(`${folded.length} more`, charts(folded)),
    details("All distances", hint("A distance runs from 0 to 1. Drift is one that is both large and unlikely by chance."), table(["", "Distance", "Verdict"], distances)),
  ];
}

/** Nothing for a key that may only predict. */
export async function driftSection(model) {
  const view = h("div", { "aria-live": "polite" });
  async function show(hours) {
    const report = await get(`models/${model.id}/drift?hours=${hours}`);
    if (!report.rows) return fill(view, hint(`This version has served no rows since ${when(report.since)}.`));
    fill(view, driftReport(report), hint(`Of the rows served since ${when(report.since)}, ${number(report.flagged)} got a flag.`));
  }
  try {
    await show(WINDOWS[0][0]);
  } catch (error) {
    return error.status === 403 ? null : section("Drift", hint(error.message));
  }
  const update = () => attempt(view, () => show(period.lastChild.value));
  const period = choice("Rows served in", { onchange: update }, WINDOWS);
  return section("Drift", view, h("div", { class: "row" }, period, h("button", { class: "quiet", onclick: update }, "Refresh")));
}
