// Jobs: the list, and one job followed to its end.

import { call, get, save } from "./api.js";
import {
  action, count, figures, fill, h, hint, link, number, pagedTable, percent, problem, section, tag, when,
} from "./dom.js";
import { driftReport } from "./drift.js";
import { errorVerdict, evaluationFigures } from "./evaluation.js";

const isActive = (job) => job.status === "queued" || job.status === "running";

export async function jobsPage() {
  const cells = (job) => [
    link(`jobs/${job.id}`, job.kind),
    [tag(job.status, job.status), job.status === "running" && percent(job.progress)],
    job.model_id ? link(`models/${job.model_id}`, "model") : job.error?.code,
    when(job.created_at),
  ];
  const empty = ["No jobs yet. Start a fit from a ", link("datasets", "dataset"), "."];
  return [h("h1", {}, "Jobs"), section(null, await pagedTable("jobs", ["Job", "Status", "Outcome", "Submitted"], cells, empty))];
}

function scoringResult({ id, result }) {
  const found = result.evaluation;
  const flags = Object.entries(result.flags).map(([code, rows]) => h("p", { class: "warning" }, `${count(rows, "row")} flagged ${code}.`));
  const downloads = ["csv", "parquet"].map((format) =>
    action(`Download ${format === "csv" ? "CSV" : "Parquet"}`, () => save(`jobs/${id}/result?format=${format}`, `predictions.${format}`)),
  );
  return [
    h("p", {}, `Scored ${number(result.scored)} of ${count(result.rows, "row")}.`),
    flags,
    result.warnings.map(({ message }) => h("p", { class: "warning" }, message)),
    found && figures(evaluationFigures(found)),
    result.against_validation && errorVerdict(result.against_validation),
    result.drift && driftReport(result.drift),
    h("div", { class: "row" }, downloads),
  ];
}

function ending(job) {
  if (job.status === "cancelled") return h("p", {}, "The job was cancelled.");
  if (job.status === "failed") return problem(job.error.detail);
  return job.kind === "fit" ? h("p", {}, link(`models/${job.model_id}`, "Open the model")) : scoringResult(job);
}

/** An element that shows the job's progress, and then its end. */
export function followJob(job, signal, onSuccess = () => {}) {
  const bar = h("progress", { max: 1, "aria-label": "Progress" });
  const stage = h("p", { role: "status" });
  const view = h("div", {}, stage, bar, h("div", { class: "row" }, action("Cancel", () => call("POST", `jobs/${job.id}/cancel`), "danger")));
  (async () => {
    while (isActive(job) && !signal.aborted) {
      bar.value = job.progress;
      stage.textContent = job.status === "queued" ? "Waiting for a worker…" : `${percent(job.progress)}: ${job.stage}`;
      try {
        job = await get(`jobs/${job.id}?wait=0.5`, signal);
      } catch (error) {
        if (error.status < 500) return fill(view, problem(error.message));
        stage.textContent = `${error.message} Still trying…`;
        await new Promise((resume) => setTimeout(resume, 2000));
      }
    }
    if (signal.aborted) return;
    fill(view, ending(job));
    if (job.status === "succeeded") onSuccess(job);
  })();
  return view;
}

export async function jobPage(id, signal) {
  const job = await get(`jobs/${id}`);
  const showModel = (done) => done.kind === "fit" && location.replace(`#/models/${done.model_id}`);
  return [
    h("h1", {}, job.kind === "fit" ? "Fit" : "Scoring"),
    hint(`${job.id} · submitted ${when(job.created_at)} · `, link(`datasets/${job.dataset_id}`, "its dataset")),
    section(null, followJob(job, signal, showModel)),
  ];
}
