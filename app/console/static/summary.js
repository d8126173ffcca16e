// The head of a model's page: what it predicts, how well, and how it was fitted.

import { count, details, figures, h, hint, number, percent, section, table, warnings } from "./dom.js";

const HELD_OUT = { rows: "a new row", groups: "a row of a new group", time: "a later row" };
const REPEATED = { last_season: "the last season", last_value: "the last value" };
const LINKS = { binomial: "logit", poisson: "log", tweedie: "log", gamma: "log" };
// More names than this make the first sentence hard to read.
const MOST_NAMED_FEATURES = 10;
// Fewer copies than this share of the rows arise by chance, and barely move a fit.
const MINOR_SHARE_OF_COPIES = 0.01;
const words = new Intl.ListFormat("en");

function accuracy({ validation, loo_rmse, r_squared, rows }, outcome) {
  if (!validation) {
    return [
      loo_rmse !== null && `On a new row, expect it to be off by about ${number(loo_rmse)}. `,
      r_squared !== null && `It explains ${percent(r_squared)} of the variation in its ${count(rows, "training row")}.`,
    ];
  }
  const unseen = `${count(validation.rows, "row")} that it had not seen`;
  if (outcome.twoValued && validation.auc != null) {
    return `Among ${unseen}, it put ${percent(validation.auc)} of the pairs with different outcomes in the right order.`;
  }
  const explained = validation.r_squared > 0 ? percent(validation.r_squared) : "none";
  return `On ${HELD_OUT[validation.scheme]}, expect it to be off by about ${number(validation.rmse)}. It explained ${explained} of the variation in ${unseen}.`;
}

function errorFigures({ validation, loo_rmse, r_squared, residual_std }, outcome) {
  if (!validation) return { "Leave-one-out error": number(loo_rmse), "Training R²": number(r_squared), "Residual std. error": number(residual_std) };
  const totals = validation.total_ratio != null && { "Predicted ÷ observed total": validation.total_ratio.toFixed(2) };
  if (outcome.twoValued && validation.log_loss != null) {
    return { "Held-out log loss": number(validation.log_loss), "Held-out AUC": number(validation.auc), ...totals };
  }
  return {
    "Held-out RMSE": number(validation.rmse),
    "Held-out MAE": number(validation.mae),
    "Held-out R²": number(validation.r_squared),
    ...(!outcome.twoValued && { "95% intervals cover": percent(validation.coverage) }),
    ...totals,
  };
}

function baseline({ validation, exposure }, outcome) {
  if (validation?.baseline_rmse == null) return null;
  const repeated = REPEATED[validation.baseline];
  const constant = `one ${exposure ? "rate" : outcome.isProbability ? "probability" : "mean"} for all rows`;
  const rival = `Baseline: ${repeated ? `repeating ${repeated}` : constant}`;
  // The squared error of a probability goes by the name of Brier.
  if (outcome.isProbability) return hint(`${rival} has a Brier score of ${number(validation.baseline_rmse ** 2)}, against this model's ${number(validation.rmse ** 2)}. Lower is better.`);
  return hint(`${rival} has an RMSE of ${number(validation.baseline_rmse)}, against this model's ${number(validation.rmse)}.`);
}

function byHorizon({ validation, time, encodings }) {
  if (!validation?.by_horizon?.length) return null;
  const { step } = validation;
  const isDate = encodings.some(({ name, type }) => name === time && type === "datetime");
  const [amount, unit] = step < 1 / 24 ? [step * 1440, "minute"] : step < 1 ? [step * 24, "hour"] : [step, "day"];
  const length = isDate ? count(Number(amount.toPrecision(3)), unit) : number(step);
  const rows = validation.by_horizon.map((band) => [
    band.first_step === band.last_step ? band.first_step : `${band.first_step} to ${band.last_step}`,
    number(band.rows),
    number(band.rmse),
    number(band.baseline_rmse),
    percent(band.coverage),
  ]);
  const headings = ["Steps ahead", "Rows", "RMSE", "Baseline's RMSE", "95% intervals cover"];
  return details("Error by how far ahead", encodings.some(({ name }) => name === time) && hint(`One step of ${time} is ${length}.`), table(headings, rows));
}

function whyItStopped({ settings, auto, features, time, criterion }) {
  if (settings.iterations) return "as asked";
  // A forecast leaves its first k only for a clear gain, so its k need not be at the lowest point.
  if (auto && features.includes(time)) return "since no other number did clearly better in its backtests";
  if (criterion === "deviance") return "where the held-out deviance was lowest";
  const criteria = [settings.criterion].flat();
  if (criteria.length > 1) return `the median of what ${words.format(criteria)} chose`;
  return `where the criterion ${criterion} was lowest`;
}

function method(model) {
  const { settings, auto } = model;
  const pilot = auto
    ? `a pilot learned from the data (${auto.chosen})`
    : `a ${settings.kernel ?? settings.smoother.replace("_", " ")} ${settings.kernel ? "kernel" : "spline"}`;
  const scaleName = LINKS[model.family] ?? model.target_scale;
  const scale = scaleName === "identity" ? "" : `, on the ${scaleName} scale,`;
  const solver = model.rank ? ` It was solved at rank ${number(model.rank)}.` : "";
  return hint(`It started from ${pilot}${scale} and stopped after ${count(model.iterations, "iteration")}, ${whyItStopped(model)}.${solver}`);
}

function directions({ settings }) {
  const rules = Object.entries(settings.monotone ?? {}).map(([name, direction]) => `never ${direction === "increasing" ? "falls" : "rises"} as ${name} rises`);
  return rules.length > 0 && hint(`Its prediction ${words.format(rules)}.`);
}

export function summary(model, outcome) {
  const { auto, features, exposure } = model;
  const named = features.length > MOST_NAMED_FEATURES ? count(features.length, "feature") : words.format(features);
  const predicted = outcome.isProbability ? `the ${outcome.name}` : outcome.name;
  const freedom = [model.initial_df, model.df].map((df) => df.toFixed(model.df < 100 ? 1 : 0)).join(" → ");
  // Models from before the pilot was a sum chose among several.
  const candidates = auto?.candidates.map((each) => [each.name, number(each.iterations), number(each.df), number(each.loo_rmse)]);
  return section(
    null,
    h("p", {}, `This model predicts ${predicted} from ${named}${exposure ? `, in proportion to ${exposure}` : ""}. `, accuracy(model, outcome)),
    figures(errorFigures(model, outcome)),
    baseline(model, outcome),
    byHorizon(model),
    model.time_zone && hint(`Its dates follow the clock of ${model.time_zone}.`),
    directions(model),
    method(model),
    figures({ Family: model.family, Iterations: number(model.iterations), "Degrees of freedom": freedom }),
    candidates?.length > 1 && details("How the pilots compared", table(["Pilot", "Iterations", "df", "Leave-one-out error"], candidates)),
  );
}

/** The model's warnings. A minor one is a plain note, so that banners keep their force. */
export function notices(model) {
  // A warning has no fields but its code and message. One that does not start with its count keeps its banner.
  const copies = (message) => parseInt(message.replaceAll(",", ""), 10);
  const isMinor = ({ code, message }) => code === "duplicate_rows" && copies(message) < MINOR_SHARE_OF_COPIES * model.rows;
  return [warnings(model.warnings.filter((each) => !isMinor(each))), model.warnings.filter(isMinor).map(({ message }) => hint(message))];
}
