// Draws the report of a recommendation or an optimisation.

import { clearChart, drawBars } from "./charts.js";
import { inUse, stagesOf } from "./documents.js";
import { byId, fillFigures, fillList, fillTable } from "./dom.js";
import { headFigures, objectiveWriter } from "./figures.js";
import { answerName, objectiveName, percent, PERCENT_SCALE, RULES, share, timeScale } from "./format.js";
import { fillNodeTable, kindsOf, meanOf } from "./kinds.js";
import { presentRow, showRules, whyUnmeasured } from "./rules.js";
import { inFormWords, warningsOnPage } from "./wording.js";

const BASELINES = { current: "Now", equal: "Equal", capacity: "By capacity", selective: "Best with no table" };

/** The given weights, summing to 1 in each stage; null where a stage gives none. */
function currentShares(system) {
  return stagesOf(system).flatMap((stage) => {
    const nodes = inUse(stage.nodes);
    const total = nodes.reduce((sum, node) => sum + node.weight, 0);
    return nodes.map((node) => (total > 0 ? node.weight / total : null));
  });
}

/** What the answer is drawn beside, each as a title, the objective's value, and why that may be null. */
function rivalBars(system, report) {
  if (!report.alternatives) {
    const named = Object.entries(BASELINES).filter(([name]) => name in report.baselines);
    return named.map(([name, title]) => [title, report.baselines[name].objective_value, whyUnmeasured(report.baselines[name])]);
  }
  const present = presentRow(system, report);
  const plain = report.alternatives.filter(({ weighting }) => weighting === "equal");
  const titled = [...(present ? [["Now", present]] : []), ...plain.map((row) => [RULES[row.dispatch], row])];
  return titled.map(([title, row]) => [title, row.objective_value ?? null, whyUnmeasured(row)]);
}

function showCharts(system, report, nodes) {
  const [write, asShares] = [objectiveWriter(report), () => PERCENT_SCALE];
  const kinds = kindsOf(nodes);
  const names = kinds.map(({ label }) => label);
  const column = (field) => kinds.map(({ members }) => meanOf(members, field));
  const shares = [{ label: answerName(report), values: column("weight"), tone: "accent" }];
  if (nodes.some((node) => node.current !== null)) shares.push({ label: "Now", values: column("current"), tone: "other" });
  drawBars("shares-chart", "Each node's weight; the table below has the figures.", names, shares, asShares);
  const loads = [{ label: "Load", values: column("utilisation"), tone: "accent" }];
  drawBars("load-chart", "Each node's load; the table below has the figures.", names, loads, asShares);

  const rivals = rivalBars(system, report);
  const bars = [[answerName(report), report.search.objective_value], ...rivals];
  const label = objectiveName(report.search.objective);
  byId("gain-title").textContent = `${label}, ${report.alternatives ? "beside each rule at equal weights" : "by choice of weights"}`;
  drawBars(
    "gain-chart",
    bars.map(([name, value, why]) => `${name}: ${value === null ? why : write(value)}`).join("; "),
    bars.map(([name, value, why]) => (value === null ? `${name}: ${why}` : name)),
    [{ label, values: bars.map(([, value]) => value), tone: ["accent", ...rivals.map(() => "other")] }],
    report.search.objective === "loss" ? asShares : (highest) => timeScale(highest, report.time_unit),
  );
}

function showRoutingTable(report) {
  const names = report.nodes.map((node) => node.name);
  byId("routing").hidden = !report.routing_table;
  fillTable(
    byId("routing-table"),
    ["Down", "Probability", ...names],
    (report.routing_table ?? []).map(({ down, probability, weights }) => [
      down.join(", ") || "(none)",
      share(probability),
      ...names.map((name) => share(Object.hasOwn(weights, name) ? weights[name] : 0)),
    ]),
  );
}

function describeMethod({ method, error_estimate: error }) {
  if (method === "simulation") return "Simulated: ± is a 95% interval";
  if (error === 0) return "Solved exactly";
  if (error === null) return `Approximate (${method}): error unknown`;
  return `Approximate (${method}): estimated error ${error < 1e-5 ? "below 0.001%" : percent(error)}`;
}

/** `system` is the clean one, and `options` are those that the report was asked with. */
export function showAnswer(system, report, options) {
  const current = currentShares(system);
  const nodes = report.nodes.map((node, index) => ({ ...node, current: current[index] }));
  byId("answer").hidden = false;
  byId("answer-title").textContent = report.dispatch ? `Recommended: ${RULES[report.dispatch].toLowerCase()}` : "The best shares";
  byId("advice").textContent = inFormWords(report.advice ?? "");
  byId("method").textContent = describeMethod(report);
  fillList(byId("warnings"), warningsOnPage(report.warnings));
  fillFigures(byId("figures"), headFigures(system, report));
  showRules(system, report, options);
  showCharts(system, report, nodes);
  byId("shares-note").textContent = fillNodeTable(byId("shares"), report, nodes);
  showRoutingTable(report);
  clearChart("curve-chart");
}
