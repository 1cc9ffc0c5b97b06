// Draws an optimisation's report.

import { clearChart, drawBars } from "./charts.js";
import { byId, element, fillList, fillTable } from "./dom.js";
import { stagesOf } from "./editor.js";
import { duration, nodeName, percent, share } from "./format.js";

const BASELINES = { current: "Now", equal: "Equal", capacity: "By capacity", selective: "Best with no table" };

export const objectiveName = (objective) =>
  ({ mean: "Mean response time", loss: "Lost jobs" })[objective] ?? `${objective} response time`;

/** The given weights, summing to 1 in each stage; null where a stage gives none. */
function currentShares(system) {
  return stagesOf(system).flatMap(({ nodes }) => {
    const total = nodes.reduce((sum, node) => sum + node.weight, 0);
    return nodes.map((node) => (total > 0 ? node.weight / total : null));
  });
}

function gainFigure(report, write) {
  const name = report.baselines.current ? "current" : "equal";
  const { objective_value: value, gain } = report.baselines[name];
  const title = `Gain over ${name} weights`;
  if (value === null) return [title, "∞", "they overload a node"];
  return [title, gain === null ? "–" : share(gain), `from ${write(value)}`];
}

function showFigures(report, write) {
  const { objective, objective_value: value } = report.search;
  const busiest = report.nodes.reduce((most, node) => (node.utilisation > most.utilisation ? node : most));
  const figures = [
    [objectiveName(objective), write(value), ""],
    gainFigure(report, write),
    ["Highest load", share(busiest.utilisation), nodeName(busiest)],
  ];
  if (objective !== "mean") {
    figures.push([objectiveName("mean"), duration(report.mean_response_time, report.time_unit), ""]);
  }
  if (objective !== "loss" && report.loss_probability > 0) {
    figures.push([objectiveName("loss"), percent(report.loss_probability), ""]);
  }
  const tile = ([title, figure, note]) =>
    element("div", {}, element("dt", {}, title), element("dd", {}, figure, element("small", {}, note)));
  byId("figures").replaceChildren(...figures.map(tile));
}

function showCharts(report, current, write) {
  const names = report.nodes.map(nodeName);
  const column = (field) => report.nodes.map((node) => node[field]);
  const shares = [{ label: "Best", values: column("weight"), tone: "accent" }];
  if (current) shares.push({ label: "Now", values: current, tone: "other" });
  drawBars("shares-chart", "Each node's share; the table below has the figures.", names, shares, percent);
  const loads = [{ label: "Load", values: column("utilisation"), tone: "accent" }];
  drawBars("load-chart", "Each node's load; the table below has the figures.", names, loads, percent);

  const rivals = Object.entries(BASELINES)
    .filter(([name]) => name in report.baselines)
    .map(([name, title]) => [title, report.baselines[name].objective_value]);
  const bars = [["Best", report.search.objective_value], ...rivals];
  const label = objectiveName(report.search.objective);
  byId("gain-title").textContent = `${label}, by choice of weights`;
  drawBars(
    "gain-chart",
    bars.map(([name, value]) => `${name}: ${value === null ? "overloaded" : write(value)}`).join("; "),
    bars.map(([name, value]) => (value === null ? `${name}: overloads` : name)),
    [{ label, values: bars.map(([, value]) => value), tone: ["accent", ...rivals.map(() => "other")] }],
    write,
  );
}

function showTables(report, current) {
  const time = (value) => (value === null ? "–" : duration(value, report.time_unit));
  fillTable(
    byId("shares"),
    ["Node", "Best", ...(current ? ["Now"] : []), "Load", "Mean time"],
    report.nodes.map((node, index) => [
      nodeName(node),
      share(node.weight),
      ...(current ? [current[index] === null ? "–" : share(current[index])] : []),
      share(node.utilisation),
      time(node.mean_response_time),
    ]),
  );
  const names = report.nodes.map((node) => node.name);
  byId("routing").hidden = !report.routing_table;
  fillTable(
    byId("routing-table"),
    ["Down", "Probability", ...names],
    (report.routing_table ?? []).map(({ down, probability, weights }) => [
      down.join(", ") || "(none)",
      percent(probability),
      ...names.map((name) => share(Object.hasOwn(weights, name) ? weights[name] : 0)),
    ]),
  );
}

function describeMethod({ method, error_estimate: error }) {
  if (error === 0) return "Solved exactly";
  if (error === null) return `Approximate (${method}): error unknown`;
  return `Approximate (${method}): estimated error ${error < 1e-5 ? "below 0.001%" : percent(error)}`;
}

export function showAnswer(system, report) {
  const write = report.search.objective === "loss" ? percent : (value) => duration(value, report.time_unit);
  const given = currentShares(system);
  const current = given.some((value) => value !== null) ? given : null;
  byId("answer").hidden = false;
  byId("method").textContent = describeMethod(report);
  fillList(byId("warnings"), report.warnings);
  showFigures(report, write);
  showCharts(report, current, write);
  showTables(report, current);
  clearChart("curve-chart");
}
