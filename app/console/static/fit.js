// The form that starts a fit. What is left empty is left to the API's defaults.

import { call } from "./api.js";
import { checkbox, choice, details, field, filled, form, go, h, hint, submit } from "./dom.js";
import { targetFields } from "./targets.js";

const DEFAULT = ["", "default"];
const NONE = ["", "none"];
const AUTOMATIC = ["", "choose for me"];
const FAMILIES = [
  ["gaussian", "gaussian: any number"],
  ["binomial", "binomial: yes or no"],
  ["poisson", "poisson: counts"],
  ["tweedie", "tweedie: 0 or more"],
  ["gamma", "gamma: above 0"],
];

function zoneField() {
  const zones = h("datalist", { id: "zones" }, ["UTC", ...Intl.supportedValuesOf("timeZone")].map((value) => h("option", { value })));
  return [field("Time zone", { name: "time_zone", list: "zones", placeholder: "as in the table" }), zones];
}

export function fitForm(dataset) {
  const numbers = dataset.columns.filter((column) => column.type === "number" && !column.role).map((column) => column.name);
  const ordered = dataset.columns.filter(({ type }) => type === "number" || type === "datetime").map(({ name }) => name);
  const numeric = (text, name, step = 1) => field(text, { name, type: "number", step, placeholder: "default" });

  const directionField = (name, legend) => h("fieldset", {}, h("legend", {}, legend), h("div", { class: "fields" }, numbers.map((value) => checkbox(value, { name, value, "aria-label": `${value} ${name}` }))));

  async function start(data) {
    const { features, folds, selection, increasing, decreasing, ...request } = filled(data);
    const directions = ["increasing", "decreasing"].flatMap((direction) => data.getAll(direction).map((name) => [name, direction]));
    if (directions.length) request.monotone = Object.fromEntries(directions);
    if (directions.length > Object.keys(request.monotone ?? {}).length) throw new Error("A feature cannot be both increasing and decreasing. Tick it once.");
    if (features) request.features = data.getAll("features");
    const groups = data.getAll("groups").filter(Boolean);
    if (groups.length > 1) request.groups = groups;
    if (folds) request.cv = { folds };
    if (selection) request.selection = {};
    const job = await call("POST", "fits", { dataset: dataset.id, ...request });
    go(`jobs/${job.id}`);
  }

  const features = dataset.columns.filter((column) => column.type !== "text").map(({ name }) => checkbox(name, { name: "features", value: name }));
  return form(
    start,
    h(
      "div",
      { class: "fields" },
      targetFields(dataset),
      field("Model name", { name: "name", value: dataset.name }),
      choice("Family", { name: "family" }, [AUTOMATIC, ...FAMILIES]),
      choice("Exposure", { name: "exposure" }, [NONE, ...numbers]),
    ),
    hint("Name an exposure if the target grows in proportion to a column, as claims do with the years insured."),
    h(
      "div",
      { class: "fields" },
      choice("Rows with gaps", { name: "missing" }, [["learn", "use them"], ["drop", "leave them out"], ["error", "refuse to fit"]]),
      choice("Forecast along", { name: "time" }, [NONE, ...ordered]),
      choice("Groups or series", { name: "groups" }, [NONE, ...dataset.columns.map(({ name }) => name)]),
      choice("Together with", { name: "groups" }, [NONE, ...dataset.columns.map(({ name }) => name)]),
      dataset.columns.some(({ type }) => type === "datetime") && zoneField(),
      choice("Scale of the target", { name: "target_scale" }, [AUTOMATIC, ["identity", "as it is"], ["log", "logarithm"], ["sqrt", "square root"]]),
    ),
    hint("Name the time if the model will forecast, or the groups if it will meet new subjects. Its stated error is then for those. Name both for many series in one table, such as shops by month."),
    details(
      "Options",
      h(
        "div",
        { class: "fields" },
        choice("Smoother", { name: "smoother" }, [DEFAULT, "auto", "kernel", "thin_plate", "duchon", "matern"]),
        choice("Kernel", { name: "kernel" }, [DEFAULT, "gaussian", "triangle", "quartic", "epanechnikov", "uniform"]),
        numeric("Pilot df", "df", "any"),
        choice("Criterion", { name: "criterion" }, [DEFAULT, "gcv", "aic", "aicc", "bic", "gmdl", "rmse", "mae", "mape"]),
        numeric("Folds (rmse, mae, mape)", "folds"),
        numeric("Fixed iterations", "iterations"),
        choice("Solver", { name: "solver" }, [DEFAULT, "exact", "low_rank"]),
        choice("Weights", { name: "weights" }, [NONE, ...numbers]),
        numeric("Tweedie power", "tweedie_power", "any"),
        choice("Rows to predict are", { name: "validate" }, [["", "as the table suggests"], ["rows", "like these rows"]]),
        choice("Repeated times", { name: "repeated_times" }, [DEFAULT, ["last", "the later row counts"], ["keep", "keep both"]]),
        choice("Far-out targets", { name: "wild_targets" }, [DEFAULT, ["keep", "keep them"], ["drop", "leave them out"]]),
      ),
      h("fieldset", {}, h("legend", {}, "Features"), hint("Tick none to use every suitable column."), h("div", { class: "fields" }, features)),
      checkbox("Choose among the features by forward selection", { name: "selection" }),
      directionField("increasing", "The prediction must never fall as these rise"),
      directionField("decreasing", "The prediction must never rise as these rise"),
    ),
    submit("Fit"),
  );
}
