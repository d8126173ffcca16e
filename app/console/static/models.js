// Models: the list, and one model's page.

import { call, get, save, upload } from "./api.js";
import { aliasMoves } from "./audit.js";
import { compareForm } from "./compare.js";
import { action, choice, field, form, go, h, hint, link, number, pagedTable, reload, section, table, tag, when } from "./dom.js";
import { driftSection } from "./drift.js";
import { historySection } from "./history.js";
import { outcomeOf } from "./outcome.js";
import { plotSections } from "./plots.js";
import { predictForm, scoreForm } from "./predict.js";
import { refitSection } from "./refitting.js";
import { notices, summary } from "./summary.js";

const title = (model) => (model.name ? `${model.name}@${model.version}` : model.id);
const created = ({ created_at, created_by }) => (created_by ? `${when(created_at)} by ${created_by}` : when(created_at));
const newRowError = ({ validation, loo_rmse }) => (validation?.log_loss != null ? `log loss ${number(validation.log_loss)}` : number(validation?.rmse ?? loo_rmse));
const skill = ({ validation }) => (validation?.auc != null ? `AUC ${number(validation.auc)}` : validation?.r_squared != null ? `R² ${number(validation.r_squared)}` : "–");

export async function modelsPage() {
  const cells = (model) => [
    [link(`models/${model.id}`, title(model)), " ", model.aliases.map((alias) => tag(alias))],
    model.target,
    number(model.rows),
    newRowError(model),
    skill(model),
    created(model),
  ];
  const headings = ["Model", "Target", "Rows", "Error on new rows", "Held-out score", "Created"];
  const empty = ["No models yet. ", link("", "Upload a table"), " and fit one, or import one below."];
  const importing = form(
    async (data) => go(`models/${(await upload("models/import", data.get("file"))).id}`),
    h("div", { class: "row" }, field("Exported model", { type: "file", name: "file", required: true }), h("button", { class: "quiet" }, "Import")),
  );
  return [h("h1", {}, "Models"), section(null, await pagedTable("models", headings, cells, empty)), section("Import", importing)];
}

async function versions(model, outcome) {
  const name = encodeURIComponent(model.name);
  const { items } = await get(`models?name=${name}`);
  const change = async (method, alias, body, query = "") => {
    await call(method, `models/${name}/aliases/${encodeURIComponent(alias)}${query}`, body);
    reload();
  };
  const rows = items.map((each) => [
    each.id === model.id ? `${each.version} (this one)` : link(`models/${each.id}`, each.version),
    each.aliases.map((alias) => tag(alias)),
    newRowError(each),
    created(each),
  ]);
  const point = form(
    (data) => change("PUT", data.get("alias"), { version: model.version }),
    h("div", { class: "row" }, field("Alias", { name: "alias", placeholder: "production", required: true }), h("button", { class: "quiet" }, "Point it at this version")),
  );
  const remove = form(
    (data) => change("DELETE", data.get("alias"), undefined, `?version=${model.version}`),
    h("div", { class: "row" }, choice("This version's aliases", { name: "alias" }, model.aliases), h("button", { class: "quiet" }, "Remove")),
  );
  const moves = await Promise.all(items.map(aliasMoves));
  return section("Versions and aliases", table(["Version", "Aliases", "Error on new rows", "Created"], rows), moves, await compareForm(model, outcome, items), point, model.aliases.length > 0 && remove);
}

export async function modelPage(id, signal) {
  const model = await get(`models/${id}`);
  const [outcome, drift, history] = await Promise.all([outcomeOf(model), driftSection(model), historySection(model)]);
  const remove = async () => {
    if (!confirm(`Delete ${title(model)} for good?`)) return;
    await call("DELETE", `models/${model.id}`);
    go("models");
  };
  return [
    h("h1", {}, title(model), " ", model.aliases.map((alias) => tag(alias))),
    hint(`${model.id} · ${created(model)}`, model.dataset_id && [" · ", link(`datasets/${model.dataset_id}`, "its dataset")]),
    summary(model, outcome),
    notices(model),
    plotSections(model, outcome, signal),
    section("Predict one row", await predictForm(model, outcome)),
    section("Score a file", scoreForm(model, outcome, signal, history.update)),
    drift,
    history.element,
    model.name && (await versions(model, outcome)),
    await refitSection(model),
    h(
      "div",
      { class: "row" },
      action("Export", () => save(`models/${model.id}/export`, `${title(model)}.ibr`)),
      action("Delete model", remove, "danger"),
    ),
  ];
}
