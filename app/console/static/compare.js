// Two versions of a model on one dataset, to look at before an alias moves.

import { call, get } from "./api.js";
import { choice, count, fill, form, h, hint, number, table } from "./dom.js";
import { evaluationFigures } from "./evaluation.js";
import { intervalFor } from "./outcome.js";
import { datasetChoice, datasetsFor } from "./refitting.js";

async function evaluate(model, dataset, interval) {
  let job = await call("POST", "scorings", { model: model.id, dataset, interval });
  while (job.status === "queued" || job.status === "running") job = await get(`jobs/${job.id}?wait=20`);
  await call("DELETE", `jobs/${job.id}`);
  if (job.status !== "succeeded") throw new Error(job.error?.detail ?? "The scoring was cancelled.");
  if (!job.result.evaluation) throw new Error(`No row of that dataset has both a prediction and ${model.target}. Choose another.`);
  return job.result.evaluation;
}

/** Which of the compared rows a model was fitted on, as far as the listed datasets show. */
function overlap(fitted, compared, datasets) {
  const earlier = new Map(datasets.map((each) => [each.id, each.appended_to]));
  const lineage = (id) => (id ? [id, ...lineage(earlier.get(id))] : []);
  if (lineage(fitted).includes(compared)) return "these rows";
  return lineage(fitted).some((id) => lineage(compared).includes(id)) && "some of these rows";
}

export async function compareForm(model, outcome, versions) {
  // The version that an alias points at is the likely rival.
  const others = versions.filter(({ id }) => id !== model.id).sort((a, b) => b.aliases.length - a.aliases.length);
  const datasets = others.length ? await datasetsFor(model) : [];
  if (!datasets.length) return null;
  const named = ({ version, aliases }) => `Version ${version}${aliases.length ? ` (${aliases.join(", ")})` : ""}`;
  const result = h("div", { role: "status" });

  async function compare(data) {
    const [pair, dataset] = [[model, others.find(({ id }) => id === data.get("other"))], data.get("dataset")];
    const found = await Promise.all(pair.map((each) => evaluate(each, dataset, intervalFor(outcome))));
    const shown = found.map(evaluationFigures);
    const names = Object.keys({ ...shown[0], ...shown[1] });
    const rows = found.map((each, at) => [named(pair[at]), number(each.rows), ...names.map((name) => shown[at][name] ?? "–")]);
    const caveats = pair.flatMap((each) => {
      const extent = overlap(each.dataset_id, dataset, datasets);
      return extent ? `${named(each)} was fitted on ${extent}, which flatters it.` : [];
    });
    if (found[0].rows !== found[1].rows) caveats.push(`They answered different rows: ${count(found[0].rows, "row")} and ${number(found[1].rows)}.`);
    fill(result, table(["", "Rows", ...names], rows), caveats.map((text) => h("p", { class: "warning" }, text)));
  }

  const row = h(
    "div",
    { class: "row" },
    choice("Compare with", { name: "other" }, others.map((each) => [each.id, named(each)])),
    choice("On the dataset", { name: "dataset" }, datasets.map(datasetChoice)),
    h("button", { class: "quiet" }, "Compare"),
  );
  return form(compare, hint("Before you move an alias, compare the versions on rows that neither has seen."), row, result);
}
