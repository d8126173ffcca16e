// Arguments: the server's URL, a table, a fit's request and a prediction's.
import { readFileSync } from "node:fs";

const [url, table, fit, prediction] = process.argv.slice(2);

async function post(path, body) {
  const response = await fetch(url + path, { method: "POST", body });
  console.log(await response.text());
}

const form = new FormData();
form.append("file", new Blob([readFileSync(table)]), "node.csv");
await post("/datasets", form);
await post("/fits?wait=90", fit);
await post("/predict", prediction);
