// Uploading a table, and what was understood of it.

import { call, get, send, upload } from "./api.js";
import {
  action, attempt, choice, count, details, field, filled, form, go, h, hint, link, number, pagedTable,
  section, shortDates, submit, table, tag, warnings, when,
} from "./dom.js";
import { fitForm } from "./fit.js";
import { appendSection, repeatSection } from "./refitting.js";

const TYPES = ["number", "category", "datetime", "text"];

const store = (file, options = {}) => upload("datasets", file, options);

async function reread(dataset, overrides) {
  const next = await call("POST", `datasets/${dataset.id}/reread`, overrides);
  location.replace(`#/datasets/${next.id}`);
}

function questions(dataset) {
  const choices = (question) => question.choices.map(({ label, overrides }) => action(label, () => reread(dataset, overrides)));
  const asked = dataset.questions.map((question) => [h("p", {}, question.message), h("div", { class: "row" }, choices(question))]);
  return asked.length > 0 && section("Questions", hint("A fit needs an answer for each column that it uses."), asked);
}

function readingOptions() {
  const detect = ["", "detect"];
  const fields = h(
    "div",
    { class: "fields" },
    choice("Separator", { name: "separator" }, [detect, "comma", "semicolon", "tab", "pipe", "whitespace"]),
    choice("Decimal mark", { name: "decimal" }, [detect, [".", "point"], [",", "comma"]]),
    choice("Date order", { name: "date_order" }, [detect, ["day_first", "day first"], ["month_first", "month first"], ["year_first", "year first"]]),
    field("Header row", { name: "header_row", type: "number", min: 0, placeholder: "detect" }),
    field("Marks of a missing value", { name: "missing_values", placeholder: '["-999", "NA"]' }),
    field("Encoding", { name: "encoding", placeholder: "detect" }),
    field("Sheet", { name: "sheet", placeholder: "detect" }),
  );
  return fields;
}

function uploadSection() {
  const options = form(() => {}, details("Reading options", readingOptions()));
  const title = h("strong", {}, "Drop a table here, or choose a file");
  const take = (file) =>
    attempt(area, async () => {
      const invitation = title.textContent;
      title.textContent = `Reading ${file.name}…`;
      const dataset = await store(file, filled(new FormData(options))).finally(() => (title.textContent = invitation));
      go(`datasets/${dataset.id}`);
    });
  const onchange = ({ target }) => target.files.length && take(target.files[0]).then(() => (target.value = ""));
  const hover = (over) => (event) => {
    event.preventDefault();
    drop.classList.toggle("over", over);
    if (event.type === "drop" && event.dataTransfer.files.length) take(event.dataTransfer.files[0]);
  };
  const drop = h(
    "label",
    { class: "drop", ondragover: hover(true), ondragleave: hover(false), ondrop: hover(false) },
    title,
    "CSV, TSV, Excel, Parquet or JSON",
    h("input", { type: "file", onchange }),
  );
  const area = h("div", {}, drop);
  const example = action("Load the ozone example", async () => {
    const content = await (await send("GET", "static/ozone.csv")).blob();
    go(`datasets/${(await store(new File([content], "ozone.csv"))).id}`);
  });
  return section(null, area, h("div", { class: "row" }, example, hint("Los Angeles, 1976 (Breiman and Friedman, 1985)")), options);
}

export async function homePage() {
  await get("models?limit=1"); // asks for a key now, if one is needed
  return [
    h("h1", {}, "Fit a smooth model to a table"),
    hint("Upload it, pick the column to predict, and get a model with intervals and plots."),
    uploadSection(),
  ];
}

export async function datasetsPage() {
  const cells = (each) => [link(`datasets/${each.id}`, each.name), number(each.rows), each.columns.length, each.format.type, when(each.created_at)];
  const empty = ["No datasets yet. ", link("", "Upload a table or load the example"), "."];
  return [
    h("h1", {}, "Datasets"),
    section(null, await pagedTable("datasets", ["Name", "Rows", "Columns", "Format", "Uploaded"], cells, empty)),
    hint(link("", "Upload another table")),
  ];
}

function describe({ type, summary }) {
  if (type === "number") return `${number(summary.min)} to ${number(summary.max)}, mean ${number(summary.mean)}`;
  if (type === "datetime") return shortDates(`${summary.min} to ${summary.max}`);
  const levels = Object.keys(summary.top ?? {}).slice(0, 5).join(", ");
  return count(summary.distinct, "value") + (levels && `: ${levels}${summary.distinct > 5 ? ", …" : ""}`);
}

function readAgain(dataset) {
  const types = dataset.columns.map((column) => choice(column.name, {}, [["", column.type], ...TYPES.filter((type) => type !== column.type)]));
  const again = (data) => {
    const changed = filled(types.map((label, at) => [dataset.columns[at].name, label.lastChild.value]));
    return reread(dataset, { ...filled(data), types: changed });
  };
  const typeFields = h("fieldset", {}, h("legend", {}, "Column types"), h("div", { class: "fields" }, types));
  return details("Read it differently", form(again, readingOptions(), typeFields, submit("Read again")));
}

function deleteSection(dataset, { scorings, models, datasets }) {
  const kinds = [["scoring", "jobs", scorings], ["model", "models", models], ["dataset", "datasets", datasets]];
  const held = kinds.filter(([, , ids]) => ids.length);
  const remove = (withScorings) => async () => {
    if (!confirm(`Delete this dataset${withScorings ? " and its scorings" : ""} for good?`)) return;
    await call("DELETE", `datasets/${dataset.id}?with_scorings=${withScorings}`);
    go("datasets");
  };
  return section(
    "Delete",
    held.length > 0 && hint("These hold its rows too, and keep them until they are deleted themselves:"),
    held.map(([noun, page, ids]) => h("p", {}, `${count(ids.length, noun)}: `, ids.map((id) => [link(`${page}/${id}`, id), " "]))),
    h("div", { class: "row" }, action("Delete dataset", remove(false), "danger"), scorings.length > 0 && action("Delete it with its scorings", remove(true), "danger")),
  );
}

export async function datasetPage(id) {
  const [dataset, first, holders] = await Promise.all([get(`datasets/${id}`), get(`datasets/${id}/rows?limit=8`), get(`datasets/${id}/holders`)]);
  const names = dataset.columns.map((column) => column.name);
  const detected = Object.entries(dataset.format)
    .filter(([name, value]) => name !== "type" && value !== null)
    .map(([name, value]) => ` · ${name.replace("_", " ")} ${JSON.stringify(value)}`);
  const columns = dataset.columns.map((column) => [
    column.name,
    [tag(column.type), column.role && tag(column.role.replace("_", " "))],
    number(column.missing),
    describe(column),
  ]);
  const origin = dataset.appended_to && [" · appended to ", link(`datasets/${dataset.appended_to}`, "an earlier dataset")];
  const fit = section("Fit a model", fitForm(dataset));
  const repeat = await repeatSection(dataset);
  return [
    h("h1", {}, dataset.name),
    hint(`${count(dataset.rows, "row")} · ${count(names.length, "column")} · ${dataset.format.type}`, detected, origin),
    warnings(dataset.warnings),
    questions(dataset),
    // New rows are most often there for a model that exists already.
    dataset.appended_to ? [repeat, fit] : [fit, repeat],
    section("Columns", table(["Name", "Type", "Missing", "Values"], columns), readAgain(dataset)),
    section("First rows", table(names, first.items.map((row) => names.map((name) => shortDates(row[name] ?? "–"))))),
    appendSection(dataset, readingOptions()),
    deleteSection(dataset, holders),
  ];
}
