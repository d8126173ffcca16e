// Plots come from the API. They are fetched rather than linked, so that the key goes along.

import { save, send } from "./api.js";
import { choice, details, field, fill, filled, form, h, hint, problem, section, submit } from "./dom.js";

async function draw(figure, path, description, signal) {
  figure.dataset.path = path;
  try {
    const src = URL.createObjectURL(await (await send("GET", path, undefined, signal)).blob());
    signal.addEventListener("abort", () => URL.revokeObjectURL(src));
    if (figure.dataset.path === path) fill(figure, h("img", { src, alt: description }));
  } catch (error) {
    fill(figure, problem(error.message));
  }
}

export function plotSections(model, outcome, signal) {
  const base = `models/${model.id}/plots`;
  const plot = (kind, description) => {
    const figure = h("figure", {}, hint("Drawing…"));
    draw(figure, `${base}/${kind}`, description, signal);
    return figure;
  };

  function surface() {
    const description = "The prediction over two features";
    const figure = plot("surface", description);
    const options = [["", "the most telling"], ...model.features];
    const onchange = ({ currentTarget }) => {
      const query = new URLSearchParams(filled(new FormData(currentTarget)));
      draw(figure, `${base}/surface?${query}`, description, signal);
    };
    const axes = h("form", { class: "fields", onchange }, choice("Across", { name: "x" }, options), choice("Up", { name: "y" }, options));
    return section("Two features together", figure, details("Choose the features", axes));
  }

  function forecast() {
    const description = "The recent past, and the forecast with its band";
    const figure = plot("forecast", description);
    const levels = model.encodings.find(({ name }) => name === model.groups)?.levels;
    const onchange = ({ currentTarget }) => draw(figure, `${base}/forecast?${new URLSearchParams(filled(new FormData(currentTarget)))}`, description, signal);
    const picker = levels && h("form", { class: "fields", onchange }, choice("Series", { name: "series" }, [["", "the largest"], ...levels]));
    const others = [...model.features, model.exposure].filter((name) => name && ![model.time, model.groups].flat().includes(name));
    const download = (data) => {
      if (data.get("file")?.name) return save(`models/${model.id}/forecast`, "forecast.csv", data);
      data.delete("file");
      return save(`models/${model.id}/forecast`, "forecast.csv", filled(data));
    };
    const fields = [
      field("Periods ahead", { name: "horizon", type: "number", min: 1, value: 12, required: true }),
      choice("Rows", { name: "table" }, [["items", "each series"], ["totals", "their totals"]]),
      others.length > 0 && field(`Future values of ${others.join(", ")}`, { type: "file", name: "file" }),
    ];
    return section("What comes next", picker, figure, form(download, h("div", { class: "fields" }, fields), submit("Download the forecast")));
  }

  const forecasts = model.features.includes(model.time) && model.validation?.by_horizon?.length > 0;
  const alone = model.features.length === 1 && !model.encodings[0].levels;
  const fit = () => section("How well it fits", plot("fit", "The observations and the fit"));
  const heldOut = () => section("How well it predicts", plot("validation", "Held-out observations against their predictions"));
  const calibration = () => section("Whether its predictions add up", plot("calibration", "Calibration: the mean observed against the mean predicted, in bins of held-out rows"));
  // Row by row, a target of two values gives two stripes, however good the model is.
  const byRow = !outcome.twoValued;
  const scatter = model.validation ? byRow && heldOut() : !alone && fit();
  const pair = model.features.length > 1 && surface();
  return [
    forecasts ? forecast() : alone && fit(),
    (!alone || model.encodings[0].type === "datetime") && section("What each feature does", plot("effects", "The mean prediction against each feature")),
    h("div", { class: "halves" }, scatter, model.validation && calibration(), pair),
    byRow && section("What it misses", plot("residuals", "Residuals by row and against fitted values")),
    section("When it stopped", plot("path", "The criterion and the degrees of freedom against the iterations")),
    model.selection && section("Which features entered", plot("selection", "The scores of forward selection")),
  ];
}
