// Adding rows to a dataset, and repeating a model's request on another.

import { call, get, upload } from "./api.js";
import { checkbox, choice, count, details, field, filled, form, go, h, hint, section, when } from "./dom.js";

const hasColumn = (dataset, wanted) => dataset.columns.some(({ name }) => name.toLowerCase() === wanted.toLowerCase());
const button = (text) => h("button", { class: "quiet" }, text);

/** An appended dataset keeps its name, so the rows and the time tell them apart. */
export const datasetChoice = (each) => [each.id, `${each.name}, ${count(each.rows, "row")}, ${when(each.created_at)}`];

/** The latest datasets that have the model's target. A key that only predicts sees none. */
export async function datasetsFor(model) {
  const { items } = await get("datasets").catch(() => ({ items: [] }));
  return items.filter((dataset) => hasColumn(dataset, model.target));
}

async function refit(like, dataset) {
  go(`jobs/${(await call("POST", "fits", { like, dataset })).id}`);
}

export function appendSection(dataset, readingOptions) {
  async function append(data) {
    const { file, ...options } = filled(data);
    go(`datasets/${(await upload(`datasets/${dataset.id}/rows`, file, options)).id}`);
  }

  const row = h("div", { class: "row" }, field("New rows", { type: "file", name: "file", required: true }), button("Append"));
  const advice = hint("This makes a new dataset of these rows and the file's. Columns are matched by name, and read as they were here.");
  const branch = checkbox("Branch: go without any rows that were already appended here", { name: "branch", value: "true" });
  return section("Add rows", form(append, advice, row, details("How to read the new rows", readingOptions), branch));
}

/** On a dataset's page: the models whose request can be repeated on it. */
export async function repeatSection(dataset) {
  const { items } = await get("models");
  const isLikely = (model) => model.dataset_id !== null && model.dataset_id === dataset.appended_to;
  const models = items
    .filter((model) => model.dataset_id !== dataset.id && [model.target, ...model.features].every((name) => hasColumn(dataset, name)))
    .sort((a, b) => isLikely(b) - isLikely(a));
  if (!models.length) return null;
  const named = (model) => [model.id, `${model.name ? `${model.name}@${model.version}` : model.id}, of ${model.target}`];
  const row = h("div", { class: "row" }, choice("Repeat the request of", { name: "like" }, models.map(named)), button("Repeat"));
  const advice = hint("The result is that model's next version. Its aliases stay where they are.");
  return section("Repeat a fit", form((data) => refit(data.get("like"), dataset.id), advice, row));
}

/** On a model's page: the datasets on which its request can be repeated. */
export async function refitSection(model) {
  const datasets = (await datasetsFor(model)).filter((dataset) => model.features.every((name) => hasColumn(dataset, name)));
  if (!datasets.length) return null;
  const row = h("div", { class: "row" }, choice("Rows to learn from", { name: "dataset" }, datasets.map(datasetChoice)), button("Refit"));
  const advice = hint("This repeats what was asked for this model, as its next version. Add new rows on a dataset's page first.");
  return section("Fit again", form((data) => refit(model.id, data.get("dataset")), advice, row));
}
