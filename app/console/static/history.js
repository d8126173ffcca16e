// A model's evaluations over time.

import { get } from "./api.js";
import { fill, h, hint, number, section, table, tag, when } from "./dom.js";
import { BASES, MEASURES } from "./evaluation.js";

// The chart's size, and the room that its labels take.
const WIDTH = 720;
const HEIGHT = 190;
const MARGIN = { left: 64, right: 16, top: 16, bottom: 28 };
const MOST_NAMED_FEATURES = 5;

function svg(name, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

/** The evaluations' errors, oldest first, against a dashed line at the expected one. */
function chart(items) {
  const { measure, expected, basis } = items[0].against_validation;
  const times = items.map(({ at }) => Date.parse(at));
  const span = times.at(-1) - times[0];
  const top = Math.max(expected, ...items.map((each) => each.against_validation.found)) || 1;
  const right = WIDTH - MARGIN.right;
  const bottom = HEIGHT - MARGIN.bottom;
  const x = (time) => MARGIN.left + (right - MARGIN.left) * (span ? (time - times[0]) / span : 0.5);
  const y = (error) => bottom - ((bottom - MARGIN.top) * error) / top;
  const level = (error, kind) => svg("line", { x1: MARGIN.left, x2: right, y1: y(error), y2: y(error), class: kind });
  const tick = (error) => svg("text", { x: MARGIN.left - 10, y: y(error) + 4, "text-anchor": "end" }, number(error));
  const date = (at, anchor) => svg("text", { x: x(times.at(at)), y: HEIGHT - 6, "text-anchor": anchor }, when(times.at(at)));
  const points = items.map(({ against_validation: { found, worse } }, at) => ({ cx: x(times[at]), cy: y(found), r: 5, class: worse ? "worse" : "" }));
  const drawing = svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, class: "history", role: "img", "aria-label": `${MEASURES[measure]} of each evaluation` },
    level(0, "axis"),
    level(expected, "expected"),
    tick(0),
    tick(top),
    ...(span ? [date(0, "start"), date(-1, "end")] : [date(0, "middle")]),
    svg("polyline", { points: points.map(({ cx, cy }) => `${cx},${cy}`).join(" ") }),
    ...points.map((point) => svg("circle", point)),
  );
  return [drawing, hint(`The dashed line is the model's error in ${BASES[basis]}, ${number(expected)}.`)];
}

function listing(model, items) {
  if (!items.length) return hint(`None yet. Score a table that holds ${model.target}, and its error appears here.`);
  const compared = items.filter((each) => each.against_validation).reverse();
  const measure = model.family === "gaussian" ? "rmse" : "deviance";
  const named = (names) => names.slice(0, MOST_NAMED_FEATURES).join(", ") + (names.length > MOST_NAMED_FEATURES ? ` and ${names.length - MOST_NAMED_FEATURES} more` : "");
  const rows = items.map((each) => [
    when(each.at),
    [each.dataset_name, " ", each.dataset_id === model.dataset_id && tag("its training rows")],
    number(each.evaluation.rows),
    [number(each.evaluation[measure]), " ", each.against_validation?.worse && tag("clearly worse", "failed")],
    named(each.drifted_features) || "–",
  ]);
  return [compared.length > 0 && chart(compared), table(["Scored", "Dataset", "Rows", MEASURES[measure], "Drifted features"], rows)];
}

/** The section, and a function that brings it up to date. No section for a key that may only predict. */
export async function historySection(model) {
  const view = h("div");
  const update = async () => fill(view, listing(model, (await get(`models/${model.id}/evaluations`)).items));
  try {
    await update();
  } catch (error) {
    if (error.status === 403) return { element: null, update };
    fill(view, hint(error.message));
  }
  return { element: section("Evaluations", view), update };
}
