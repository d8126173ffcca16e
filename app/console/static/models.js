// Models: the list, and one model's page.

import { call, get, save, upload } from "./api.js";
import { compareForm } from "./compare.js";
import {
  action, choice, count, details, field, figures, form, go, h, hint, link, number, pagedTable, percent, reload,
  section, table, tag, warnings, when,
} from "./dom.js";
import { plotSections } from "./plots.js";
import { predictForm, scoreForm } from "./predict.js";

const title = (model) => (model.name ? `${model.name}@${model.version}` : model.id);
const newRowError = (model) => model.validation?.rmse ?? model.loo_rmse;
const HELD_OUT = { rows: "a new row", groups: "a row of a new group", time: "a later row" };
const words = new Intl.ListFormat("en");

export async function modelsPage() {
  const cells = (model) => [
    [link(`models/${model.id}`, title(model)), " ", model.aliases.map((alias) => tag(alias))],
    model.target,
    number(model.rows),
    number(newRowError(model)),
    number(model.validation?.r_squared ?? null),
    when(model.created_at),
  ];
  const headings = ["Model", "Target", "Rows", "Error on new rows", "Held-out R²", "Created"];
  const empty = ["No models yet. ", link("", "Upload a table"), " and fit one, or import one below."];
  const importing = form(
    async (data) => go(`models/${(await upload("models/import", data.get("file"))).id}`),
    h("div", { class: "row" }, field("Exported model", { type: "file", name: "file", required: true }), h("button", { class: "quiet" }, "Import")),
  );
  return [h("h1", {}, "Models"), section(null, await pagedTable("models", headings, cells, empty)), section("Import", importing)];
}

function accuracy({ validation, loo_rmse, r_squared, rows }) {
  if (!validation) {
    return [
      loo_rmse !== null && `On a new row, expect it to be off by about ${number(loo_rmse)}. `,
      r_squared !== null && `It explains ${percent(r_squared)} of the variation in its ${count(rows, "training row")}.`,
    ];
  }
  const explained = validation.r_squared > 0 ? percent(validation.r_squared) : "none";
  return [
    `On ${HELD_OUT[validation.scheme]}, expect it to be off by about ${number(validation.rmse)}. `,
    `It explained ${explained} of the variation in ${count(validation.rows, "row")} that it had not seen.`,
  ];
}

function summary(model) {
  const { settings, auto, features, validation } = model;
  const named = features.length > 10 ? count(features.length, "feature") : words.format(features);
  const pilot = auto
    ? `a pilot learned from the data (${auto.chosen})`
    : `a ${settings.kernel ?? settings.smoother.replace("_", " ")} ${settings.kernel ? "kernel" : "spline"}`;
  const scale = model.target_scale === "identity" ? "" : `, on the ${model.target_scale} scale,`;
  const criteria = [settings.criterion].flat();
  const chosen = criteria.length > 1 ? `the median of what ${words.format(criteria)} chose` : `where the criterion ${model.criterion} was lowest`;
  const stopping = settings.iterations ? "as asked" : chosen;
  const solver = model.rank ? ` It was solved at rank ${number(model.rank)}.` : "";
  const errors = validation
    ? {
        "Held-out error (RMSE)": number(validation.rmse),
        "Held-out mean error": number(validation.mae),
        "Held-out R²": number(validation.r_squared),
        "95% intervals cover": percent(validation.coverage),
      }
    : { "Leave-one-out error": number(model.loo_rmse), "Training R²": number(model.r_squared), "Residual std. error": number(model.residual_std) };
  // Models from before the pilot was a sum chose among several.
  const candidates = auto?.candidates.map((each) => [each.name, number(each.iterations), number(each.df), number(each.loo_rmse)]);
  return section(
    null,
    h("p", {}, `This model predicts ${model.target} from ${named}. `, ...accuracy(model)),
    hint(`It started from ${pilot}${scale} and stopped after ${count(model.iterations, "iteration")}, ${stopping}.${solver}`),
    figures({ ...errors, Iterations: number(model.iterations), "Degrees of freedom": [model.initial_df, model.df].map((df) => df.toFixed(model.df < 100 ? 1 : 0)).join(" → ") }),
    candidates?.length > 1 && details("How the pilots compared", table(["Pilot", "Iterations", "df", "Leave-one-out error"], candidates)),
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
    number(newRowError(each)),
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
  return section("Versions and aliases", table(["Version", "Aliases", "Error on new rows", "Created"], rows), await compareForm(model, items), point, model.aliases.length > 0 && remove);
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
