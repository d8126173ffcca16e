// A scoring's figures, by the names under which they are shown.

import { number, percent } from "./dom.js";

export function evaluationFigures(found) {
  const totals = found.total_ratio != null && { "Predicted ÷ observed total": found.total_ratio.toFixed(2) };
  if (found.log_loss != null) return { "Log loss": number(found.log_loss), AUC: number(found.auc), ...totals };
  // A confidence interval is not meant to hold the observations.
  const coverage = found.interval === "prediction" && { [`${percent(found.level)} intervals cover`]: percent(found.coverage) };
  return { RMSE: number(found.rmse), MAE: number(found.mae), "R²": number(found.r_squared), ...coverage, ...totals };
}
