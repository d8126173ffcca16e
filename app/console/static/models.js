// Models: the list, and one model's page.

import { call, get, save, upload } from "./api.js";
import {
  action, choice, count, details, field, figures, form, go, h, hint, link, number, pagedTable, percent, reload,
  section, table, tag, warnings, when,
} from "./dom.js";
import { plotSections } from "./plots.js";
import { predictForm, scoreForm } from "./predict.js";

const title = (model) => (model.name ? `${model.name}@${model.version}` : model.id);
const words = new Intl.ListFormat("en");

export async function modelsPage() {
  const cells = (model) => [
    [link(`models/${model.id}`, title(model)), " ", model.aliases.map((alias) => tag(alias))],
    model.target,
    number(model.rows),
    number(model.r_squared),
    number(model.loo_rmse),
    when(model.created_at),
  ];
  const headings = ["Model", "Target", "Rows", "R²", "Error on new rows", "Created"];
  const empty = ["No models yet. ", link("", "Upload a table"), " and fit one, or import one below."];
  const importing = form(
    async (data) => go(`models/${(await upload("models/import", data.get("file"))).id}`),
    h("div", { class: "row" }, field("Exported model", { type: "file", name: "file", required: true }), h("button", { class: "quiet" }, "Import")),
  );
  return [h("h1", {}, "Models"), section(null, await pagedTable("models", headings, cells, empty)), section("Import", importing)];
}

function summary(model) {
  const { settings, auto, features } = model;
  const named = features.length > 10 ? count(features.length, "feature") : words.format(features);
  const pilot = auto
    ? `the pilot that did best of ${auto.candidates.length} (${auto.chosen})`
    : `a ${settings.kernel ?? settings.smoother.replace("_", " ")} ${settings.kernel ? "kernel" : "spline"}`;
  const stopping = settings.iterations ? "as asked" : `where the criterion ${model.criterion} was lowest`;
  const solver = model.rank ? ` It was solved at rank ${number(model.rank)}.` : "";
  const candidates = auto?.candidates.map((each) => [each.name, number(each.iterations), number(each.df), number(each.loo_rmse)]);
  return section(
    null,
    h(
      "p",
      {},
      `This model predicts ${model.target} from ${named}. `,
      model.r_squared !== null && `It explains ${percent(model.r_squared)} of the variation in its ${count(model.rows, "training row")}. `,
      model.loo_rmse !== null && `On a new row, expect it to be off by about ${number(model.loo_rmse)}.`,
    ),
    hint(`It started from ${pilot} and stopped after ${count(model.iterations, "iteration")}, ${stopping}.${solver}`),
    figures({
      "R²": number(model.r_squared),
      "Residual std. error": number(model.residual_std),
      "Leave-one-out error": number(model.loo_rmse),
      Iterations: number(model.iterations),
      "Degrees of freedom": `${model.initial_df.toFixed(1)} → ${model.df.toFixed(1)}`,
    }),
    auto && details("How the pilots compared", table(["Pilot", "Iterations", "df", "Leave-one-out error"], candidates)),
  );
}

async function versions(model) {
  const name = encodeURIComponent(model.name);
  const { items } = await get(`models?name=${name}`);
  const change = async (method, alias, body) => {
    await call(method, `models/${name}/aliases/${encodeURIComponent(alias)}`, body);
    reload();
  };
  const rows = items.map((each) => [
    each.id === model.id ? `${each.version} (this one)` : link(`models/${each.id}`, each.version),
    each.aliases.map((alias) => tag(alias)),
    number(each.loo_rmse),
    when(each.created_at),
  ]);
  const point = form(
    (data) => change("PUT", data.get("alias"), { version: model.version }),
    h("div", { class: "row" }, field("Alias", { name: "alias", placeholder: "production", required: true }), h("button", { class: "quiet" }, "Point it at this version")),
  );
  const remove = form(
    (data) => change("DELETE", data.get("alias")),
    h("div", { class: "row" }, choice("This version's aliases", { name: "alias" }, model.aliases), h("button", { class: "quiet" }, "Remove")),
  );
  return section("Versions and aliases", table(["Version", "Aliases", "Error on new rows", "Created"], rows), point, model.aliases.length > 0 && remove);
}

export async function modelPage(id, signal) {
  const model = await get(`models/${id}`);
  const remove = async () => {
    if (!confirm(`Delete ${title(model)} for good?`)) return;
    await call("DELETE", `models/${model.id}`);
    go("models");
  };
  return [
    h("h1", {}, title(model), " ", model.aliases.map((alias) => tag(alias))),
    hint(`${model.id} · ${when(model.created_at)}`, model.dataset_id && [" · ", link(`datasets/${model.dataset_id}`, "its dataset")]),
    summary(model),
    warnings(model.warnings),
    plotSections(model, signal),
    section("Predict one row", await predictForm(model)),
    section("Score a file", scoreForm(model, signal)),
    model.name && (await versions(model)),
    h(
      "div",
      { class: "row" },
      action("Export", () => save(`models/${model.id}/export`, `${title(model)}.ibr`)),
      action("Delete model", remove, "danger"),
    ),
  ];
}
