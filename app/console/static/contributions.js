// A prediction as steps from the average one, a feature at a time.

import { count, h, hint, number, shortDates } from "./dom.js";

const MOST_BARS = 12;

export function contributionChart(baseline, contributions, row) {
  const ranked = Object.entries(contributions).sort(([, a], [, b]) => Math.abs(b) - Math.abs(a));
  const steps = ranked.slice(0, MOST_BARS).map(([name, size]) => [`${name} = ${shortDates(row[name] ?? "unknown")}`, size]);
  const rest = ranked.slice(MOST_BARS);
  if (rest.length) steps.push([count(rest.length, "other feature"), rest.reduce((sum, [, size]) => sum + size, 0)]);
  const ends = [0];
  for (const [, size] of steps) ends.push(ends.at(-1) + size);
  const [low, span] = [Math.min(...ends), Math.max(...ends) - Math.min(...ends) || 1];
  const decimals = Math.min(Math.max(2 - Math.floor(Math.log10(span)), 0), 20);
  const rows = steps.map(([text, size], at) => {
    const bar = h("div", { class: size < 0 ? "bar down" : "bar" });
    bar.style.marginLeft = `${(100 * (Math.min(ends[at], ends[at + 1]) - low)) / span}%`;
    bar.style.width = `${(100 * Math.abs(size)) / span}%`;
    const signed = size.toLocaleString("en", { signDisplay: "exceptZero", minimumFractionDigits: decimals, maximumFractionDigits: decimals });
    return [h("span", {}, text), h("div", {}, bar), h("span", {}, signed)];
  });
  return [hint(`Why: from the average prediction, ${number(baseline)}, each feature moves it by this much.`), h("div", { class: "contributions" }, rows)];
}
