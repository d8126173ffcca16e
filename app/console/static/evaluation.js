// A scoring's figures, by the names under which they are shown.

import { h, hint, number, percent } from "./dom.js";

export const MEASURES = { rmse: "RMSE", deviance: "Deviance" };
export const BASES = { validation: "its validation", leave_one_out: "leave-one-out" };

/** Whether a scoring's error is clearly worse than the fit led one to expect. */
export function errorVerdict({ measure, found, expected, basis, worse }) {
  const figures = `${MEASURES[measure]} ${number(found)}, against ${number(expected)} in ${BASES[basis]}.`;
  return worse ? h("p", { class: "warning" }, `The error is clearly worse than expected. ${figures}`) : hint(`The error is not clearly worse than expected. ${figures}`);
}

export function evaluationFigures(found) {
  const totals = found.total_ratio != null && { "Predicted ÷ observed total": found.total_ratio.toFixed(2) };
  if (found.log_loss != null) return { "Log loss": number(found.log_loss), AUC: number(found.auc), ...totals };
  // A confidence interval is not meant to hold the observations.
  const coverage = found.interval === "prediction" && { [`${percent(found.level)} intervals cover`]: percent(found.coverage) };
  return { RMSE: number(found.rmse), MAE: number(found.mae), "R²": number(found.r_squared), ...coverage, ...totals };
}
