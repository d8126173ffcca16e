// Shows the page that the address names.

import { auditPage } from "./audit.js";
import { datasetPage, datasetsPage, homePage } from "./datasets.js";
import { fill, h, problem } from "./dom.js";
import { jobPage, jobsPage } from "./jobs.js";
import { modelPage, modelsPage } from "./models.js";

const PAGES = {
  "": [homePage],
  datasets: [datasetsPage, datasetPage],
  jobs: [jobsPage, jobPage],
  models: [modelsPage, modelPage],
  audit: [auditPage],
};
const main = document.querySelector("main");
let leaving = new AbortController();

async function show() {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  const [, kind = "", id] = location.hash.split("/");
  const page = (Object.hasOwn(PAGES, kind) && PAGES[kind][id ? 1 : 0]) || homePage;
  const content = await page(id, signal).catch((error) => [h("h1", {}, "This page cannot be shown"), problem(error.message)]);
  if (signal.aborted) return;
  fill(main, content);
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${kind}` ? "page" : null;
  const heading = main.querySelector("h1");
  document.title = `${heading.textContent} · ibr-service`;
  heading.tabIndex = -1;
  heading.focus({ preventScroll: true });
  scrollTo(0, 0);
}

addEventListener("hashchange", show);
show();
