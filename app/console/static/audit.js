// Who did what: the workspace's records, and who moved each alias.

import { get } from "./api.js";
import { h, hint, link, pagedTable, section, when } from "./dom.js";

const PAGE_OF_PREFIX = { ds: "datasets", job: "jobs", mdl: "models" };

function objectCell({ object, action }) {
  const page = PAGE_OF_PREFIX[object.split("_")[0]];
  const isGone = action.endsWith(".delete") && action !== "alias.delete";
  return page && !isGone ? link(`${page}/${object}`, object) : object;
}

function detailsCell({ details }) {
  const known = Object.entries(details).filter(([, value]) => value !== null);
  return known.map(([name, value]) => `${name.replaceAll("_", " ")}: ${value}`).join(", ");
}

export async function auditPage() {
  const cells = (record) => [when(record.at), record.actor, record.action, objectCell(record), detailsCell(record)];
  const records = await pagedTable("audit", ["When", "Who", "Action", "Object", "Details"], cells, "Nothing has been changed or downloaded yet.");
  return [h("h1", {}, "Audit"), section(null, records)];
}

/** A line for each of the model's aliases, if a key or a token moved it there. */
export async function aliasMoves(model) {
  if (!model.aliases.length) return [];
  // The role `predict` may see a model, but not the records.
  const { items } = await get(`audit?object=${model.id}&action=alias.set`).catch(() => ({ items: [] }));
  return model.aliases
    .map((alias) => items.find(({ details }) => details.alias === alias))
    .filter((move) => move && move.actor_type !== "anonymous")
    .map(({ actor, at, details }) => hint(`${actor} moved ${details.alias} to version ${model.version} on ${when(at)}.`));
}
