// Predicting one row, and scoring a file.

import { call, get, hasKey, upload } from "./api.js";
import { contributionChart } from "./contributions.js";
import { choice, count, details, field, fill, form, h, hint, number, shortDates, submit, warnings } from "./dom.js";
import { followJob } from "./jobs.js";
import { intervalFor } from "./outcome.js";

const MOST_OPEN_FIELDS = 25;
const shellQuoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function curlLine(request) {
  const key = hasKey() ? ' -H "Authorization: Bearer $IBR_API_KEY"' : "";
  return `curl${key} --json ${shellQuoted(JSON.stringify(request))} ${new URL("predict", location.href)}`;
}

/** A dataset shows its times in UTC, and a model takes them on its own clock. */
function exampleText(value, { time_zone, has_offsets }) {
  if (has_offsets) return ""; // the row no longer tells its local time
  if (!time_zone) return shortDates(value);
  try {
    // Swedish writes a time as ISO 8601 does.
    return new Date(value).toLocaleString("sv", { timeZone: time_zone }).replace(" 00:00:00", "");
  } catch {
    return value; // the browser does not know the zone, but the server converts it
  }
}

export async function predictForm(model, outcome) {
  // A real row to start from, if the dataset is still there and the key may read it.
  const first = model.dataset_id && (await get(`datasets/${model.dataset_id}/rows?limit=1`).catch(() => null));
  const example = new Map(Object.entries(first?.items[0] ?? {}));
  const gaps = model.missing === "learn";
  // The exposure may be a feature too. Either way, it cannot be left out.
  const columns = [...model.encodings];
  if (model.exposure && !model.features.includes(model.exposure)) columns.push({ name: model.exposure, type: "number" });
  const suggestions = h("datalist", { id: "series" });
  const fields = columns.map((column) => {
    const { name, type, levels, time_zone } = column;
    const isExposure = name === model.exposure;
    const typed = type === "number" ? { type: "number", step: "any" } : { placeholder: "2024-01-31" };
    const note = isExposure ? "exposure" : time_zone;
    const required = isExposure || !gaps;
    // A panel answers a new series too, so its name can be typed.
    const isSeries = levels && model.time && [model.groups].flat().includes(name);
    const label = levels && !isSeries ? choice(name, {}, gaps ? [...levels, ["", "unknown"]] : levels) : field(note ? `${name} (${note})` : name, { required, ...(isSeries ? { list: "series" } : typed) });
    if (example.get(name) != null) label.lastChild.value = exampleText(example.get(name), column);
    if (isSeries) suggestions.append(...levels.map((value) => h("option", { value })));
    return label;
  });
  const answer = h("div", { role: "status" });

  async function predict() {
    const entries = columns.map(({ name, type }, at) => {
      const { value } = fields[at].lastChild;
      if (value === "") return [name, null];
      return [name, type === "number" ? Number(value) : value];
    });
    const reference = model.name ? `${model.name}@${model.version}` : model.id;
    const request = { model: reference, rows: [Object.fromEntries(entries)], interval: intervalFor(outcome) };
    const found = await call("POST", "predict", { ...request, explain: true });
    const interval = ` (95% ${request.interval} interval: ${number(found.lower[0])} to ${number(found.upper[0])})`;
    fill(
      answer,
      found.predictions[0] !== null && h("p", { class: "answer" }, outcome.isProbability ? `The ${outcome.name}: ` : `${outcome.name} = `, h("strong", {}, number(found.predictions[0])), interval),
      warnings(found.flags),
      found.contributions[0] && contributionChart(found.baseline, found.contributions[0], request.rows[0]),
      hint("The same from a terminal:"),
      h("pre", {}, curlLine(request)),
    );
  }

  const inputs = h("div", { class: "fields" }, fields, suggestions);
  const folded = fields.length > MOST_OPEN_FIELDS && example.size > 0;
  return form(predict, folded ? details(`${count(fields.length, "value")}, from the first training row`, inputs) : inputs, submit("Predict"), answer);
}

/** A name means its newest dataset, so a file that is only scored must not take its own. */
function unusedName(file) {
  const [mark] = crypto.getRandomValues(new Uint32Array(1));
  return `${file.name.replace(/[/\\@]/g, "_").slice(0, 100).trim()} (scored ${mark.toString(36)})`;
}

export function scoreForm(model, outcome, signal, onScored) {
  const progress = h("div");
  async function score(data) {
    const dataset = await upload("datasets", data.get("file"), { name: unusedName(data.get("file")) });
    const job = await call("POST", "scorings", { model: model.id, dataset: dataset.id, interval: intervalFor(outcome) });
    fill(progress, followJob(job, signal, onScored));
  }
  const row = h("div", { class: "row" }, field("Table to score", { type: "file", name: "file", required: true }), h("button", {}, "Score"));
  return [hint(`Each row gets a prediction and a 95% ${intervalFor(outcome)} interval. If the table holds ${model.target}, the model is evaluated on it too.`), form(score, row), progress];
}
