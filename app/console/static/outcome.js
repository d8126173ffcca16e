// What a model predicts: an amount, or the probability of one of two values.

import { get } from "./api.js";

// Enough rows to tell a target of two values from one of shares.
const EXAMINED_ROWS = 500;

/** `name` is what a prediction is called. With `twoValued`, only the mean of the target can be predicted. */
export async function outcomeOf(model) {
  const probability = (level) => ({ name: `probability that ${model.target} is ${level}`, twoValued: true, isProbability: true });
  if (model.positive != null) return probability(model.positive);
  if (model.family !== "binomial") return { name: model.target };
  // Numbers are fitted as they are, so the model's record does not name their levels.
  const { items } = await get(`models/${model.id}/residuals?limit=${EXAMINED_ROWS}`);
  const values = [...new Set(items.map(({ observed }) => observed))];
  if (values.every((value) => value === 0 || value === 1)) return probability(1);
  return { name: model.target, twoValued: values.length <= 2 };
}

/** The interval that says something. For two values, a prediction interval just runs from one to the other. */
export const intervalFor = (outcome) => (outcome.twoValued ? "confidence" : "prediction");
