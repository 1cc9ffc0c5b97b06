// From the user's files to the system that the form shows.

import { inTimes, withLoggedOutages } from "./documents.js";
import { filesAsForm, hasFile, readingOptions } from "./files.js";
import { duration } from "./format.js";

function describeCheck({ requests, log, fitted }) {
  const figures = ({ mean_response_time: mean, p99 }) =>
    mean === null ? "no figures" : `a mean of ${duration(mean, "s")}${p99 === null ? "" : ` and a p99 of ${duration(p99, "s")}`}`;
  return `Fitted to ${requests.toLocaleString("en-GB")} requests. The log has ${figures(log)}; the system below gives ${figures(fitted)}.`;
}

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

/** The `system` to edit, its `warnings`, and perhaps the `check` of a fit or the `lack` that the user must fill. */
export async function readFiles(ask) {
  if (hasFile("requests") && !hasFile("system")) {
    const fit = await ask("fit", filesAsForm(), readingOptions("requests"));
    return { system: inTimes(fit), warnings: fit.warnings, check: describeCheck(fit.check) };
  }
  const read = (leftOut) =>
    withOrWithoutRate((options) => ask("read", filesAsForm(leftOut), { ...readingOptions("system", leftOut), ...options }));
  try {
    const reading = await read();
    let system = reading.written;
    if (!system && hasFile("incidents") && !hasFile("requests")) {
      system = await read("incidents").then((without) => withLoggedOutages(without, reading), () => null);
    }
    return { system: system ?? inTimes(reading), warnings: reading.warnings };
  } catch (error) {
    // A configuration names the nodes but not their speeds.
    if (!error.written) throw error;
    return { system: error.written, warnings: error.warnings, lack: true };
  }
}
