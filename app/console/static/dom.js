// Building blocks. Text only ever enters the page as text nodes.

import { get } from "./api.js";

export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

export const nodes = (children) => [children].flat(Infinity).filter((c) => c != null && c !== false);
export const fill = (element, ...children) => element.replaceChildren(...nodes(children));
export const go = (route) => (location.hash = `#/${route}`);
export const reload = () => dispatchEvent(new HashChangeEvent("hashchange"));
export const link = (route, text) => h("a", { href: `#/${route}` }, text);
export const tag = (text, kind = "") => h("span", { class: `tag ${kind}` }, text);
export const hint = (...text) => h("p", { class: "hint" }, text);
export const section = (title, ...body) => h("section", {}, title && h("h2", {}, title), body);
export const problem = (text) => h("p", { class: "error", role: "alert" }, text);
export const warnings = (list) => list.map(({ message }) => h("p", { class: "warning" }, message));
export const details = (title, ...body) => h("details", {}, h("summary", {}, title), body);
export const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
export const shortDates = (value) => String(value).replaceAll("T00:00:00Z", "");
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const percent = (share) => `${share > 0.99 && share < 1 ? Math.floor(1000 * share) / 10 : Math.round(100 * share)}%`;

export function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e15)) return value.toExponential(3);
  return value.toLocaleString("en", size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 });
}

export function figures(named) {
  const entries = Object.entries(named).map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value)));
  return h("dl", { class: "figures" }, entries);
}

const tableRow = (cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)));

export function table(headings, rows) {
  const head = h("thead", {}, h("tr", {}, headings.map((text) => h("th", { scope: "col" }, text))));
  return h("div", { class: "scroll", tabindex: 0 }, h("table", {}, head, h("tbody", {}, rows.map(tableRow))));
}

export async function pagedTable(path, headings, cellsOf, ...whenEmpty) {
  let page = await get(`${path}?limit=25`);
  if (!page.items.length) return h("p", { class: "empty" }, whenEmpty);
  const shown = table(headings, page.items.map(cellsOf));
  const more = action("Show more", async () => {
    page = await get(`${path}?limit=25&cursor=${page.next}`);
    shown.querySelector("tbody").append(...page.items.map(cellsOf).map(tableRow));
    more.hidden = !page.next;
  });
  more.hidden = !page.next;
  return [shown, more];
}

export const field = (text, attributes) => h("label", {}, text, h("input", attributes));
export const checkbox = (text, attributes) => h("label", { class: "check" }, h("input", { type: "checkbox", ...attributes }), text);

/** Options are values, or [value, text] pairs. */
export function choice(text, attributes, options) {
  const items = options.map((option) => [option].flat()).map(([value, shown]) => h("option", { value }, shown ?? value));
  return h("label", {}, text, h("select", { "aria-label": text, ...attributes }, items));
}

/** Runs `work` once at a time, and shows its error at the end of `place`. */
export async function attempt(place, work) {
  if (place.hasAttribute("aria-busy")) return;
  place.querySelector(":scope > .error")?.remove();
  place.setAttribute("aria-busy", "true");
  try {
    await work();
  } catch (error) {
    place.append(problem(error.message));
  } finally {
    place.removeAttribute("aria-busy");
  }
}

export function form(work, ...children) {
  const onsubmit = (event) => {
    event.preventDefault();
    attempt(event.target, () => work(new FormData(event.target)));
  };
  return h("form", { onsubmit }, children);
}

export const action = (text, work, kind = "quiet") => form(work, h("button", { class: kind }, text));
export const submit = (text) => h("div", { class: "row" }, h("button", {}, text));
export const filled = (data) => Object.fromEntries([...data].filter(([, value]) => value !== ""));
