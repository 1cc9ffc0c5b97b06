// Response time as the arrival rate moves and the weights stay put.

import { objectiveName } from "./answer.js";
import { drawCurves } from "./charts.js";
import { byId } from "./dom.js";
import { stagesOf } from "./editor.js";
import { duration, number } from "./format.js";

// Each point costs an evaluation, so a system that was slow to optimise gets fewer.
const SLOW_SECONDS = 3;
const POINTS = { quick: 24, slow: 6 };
const HIGHEST_LOAD = 0.97;

function atBestWeights(system, report) {
  const best = structuredClone(system);
  const stages = stagesOf(best);
  stages.flatMap((stage) => stage.nodes).forEach((node, index) => (node.weight = report.nodes[index].weight));
  stages.forEach((stage, index) => {
    const table = report.routing_table ?? report.stages?.[index].routing_table;
    if (table) stage.routing_table = table.map(({ down, weights }) => ({ down, weights }));
  });
  return best;
}

export async function showCurve(system, report, seconds, ask) {
  const objective = report.search.objective === "loss" ? "mean" : report.search.objective;
  const timeOf = (point) => (objective === "mean" ? point.mean_response_time : point.percentiles?.[objective]);
  const title = `${objectiveName(objective)} as the arrival rate grows`;
  byId("curve-title").textContent = title;

  const busiest = Math.max(...report.nodes.map((node) => node.utilisation));
  const stop = system.arrival_rate * Math.max(1, HIGHEST_LOAD / busiest);
  const count = seconds > SLOW_SECONDS ? POINTS.slow : POINTS.quick;
  const range = { vary: "arrival_rate", start: stop / count, stop, points: count };
  if (objective !== "mean") range.percentiles = objective;
  const trace = async (label, tone, described) => {
    const { points } = await ask("sweep", described, range);
    return { label, tone, points: points.map((point) => ({ x: point.value, y: timeOf(point) ?? null })) };
  };
  const series = [
    { label: "Your rate", tone: "ink", points: [{ x: system.arrival_rate, y: timeOf(report) }] },
    await trace("Best", "accent", atBestWeights(system, report)),
    await trace(report.baselines.current ? "Now" : "Equal", "other", system),
  ];
  // Near overload a curve leaves for infinity, and would flatten the part that matters.
  const times = series.flatMap(({ points }) => points.map(({ y }) => y ?? 0));
  const highest = Math.max(...times) > 5 * timeOf(report) ? 5 * timeOf(report) : undefined;
  drawCurves("curve-chart", title, series, {
    writeX: (rate) => `${number(rate)}/${report.time_unit}`,
    writeY: (time) => duration(time, report.time_unit),
    highest,
  });
}
