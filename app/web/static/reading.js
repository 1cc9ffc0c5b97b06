// Asks the service what the user's files, or the text in the JSON box, describe.

import { inTimes, nodesOf, withLoggedOutages, withoutFieldsOf } from "./documents.js";
import { shareNodes } from "./edits.js";
import { filesAsForm, hasFile, readingOptions } from "./files.js";
import { state } from "./state.js";

/** `read(options)` asks /v1/read. A table of nodes has no arrival rate, and is then given without one. */
async function withOrWithoutRate(read) {
  try {
    return await read({});
  } catch (error) {
    if (error.field !== "arrival_rate") throw error;
    const reading = await read({ arrival_rate: 1 });
    delete reading.system.arrival_rate;
    delete reading.written?.arrival_rate;
    return reading;
  }
}

export async function readText(text, ask) {
  const reading = await withOrWithoutRate((options) => ask("read", new Blob([text]), options));
  return { system: reading.written ?? inTimes(reading), warnings: reading.warnings };
}

async function fit(ask) {
  const { yaml, warnings, check } = await ask("fit", filesAsForm(), readingOptions("requests"));
  // The YAML has units, and each kind of node once.
  return { system: (await readText(yaml, ask)).system, warnings, check };
}

/** `main` stands in for a system file, and the file of the kind `ignored` is not sent. */
async function readSystem(ask, { main, ignored } = {}) {
  const read = (leftOut) =>
    withOrWithoutRate((options) => ask("read", filesAsForm({ main, leftOut }), { ...readingOptions("system", leftOut), ...options }));
  try {
    const reading = await read(ignored);
    let system = reading.written;
    if (!system && hasFile("incidents") && !hasFile("requests")) {
      system = await read("incidents").then((without) => withLoggedOutages(without, reading), () => null);
    }
    return { system: system ?? inTimes(reading), warnings: reading.warnings };
  } catch (error) {
    // A configuration lacks the nodes' speeds, and a table may lack their repair times.
    if (!error.written) throw error;
    const { time_unit } = readingOptions("system");
    return { system: { ...(time_unit && { time_unit }), ...error.written }, warnings: error.warnings };
  }
}

/** A configuration or an incident log adds to the system in the form, unless the configuration is of other nodes. */
async function addToForm(ask) {
  const configured = hasFile("config") && (await readSystem(ask, { ignored: "incidents" }));
  if (configured && !shareNodes(configured.system, state.system)) return configured;
  const form = structuredClone(state.system);
  try {
    const main = configured ? withoutFieldsOf(form, configured.system) : form;
    return { ...(await readSystem(ask, { main })), form };
  } catch (error) {
    const awaitsSpeeds = nodesOf(state.base).every((node) => (node.service_time ?? node.service_rate) == null);
    if (configured && awaitsSpeeds && /nodes\[/.test(error.field)) return configured;
    throw error;
  }
}

/** The `system` that the files give, its `warnings`, a fit's `check`, and the `form`'s system if they added to that. */
export function readFiles(ask) {
  if (hasFile("system")) return readSystem(ask);
  return hasFile("requests") ? fit(ask) : addToForm(ask);
}
