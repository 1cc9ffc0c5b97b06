// How well a fitted system matches its log, and each node's response time against its load.

import { drawCurves } from "./charts.js";
import { byId } from "./dom.js";
import { duration, rate, rateScale, timeScale } from "./format.js";
import { kindsOf } from "./kinds.js";

const MODELS = { slots: "a fixed number of servers", shared: "shared processors", batching: "a batching server" };
// Near capacity the curve leaves for infinity, and would flatten the measured points.
const HIGHEST_OVER_MEASURED = 4;

function describeCheck({ requests, log, fitted }) {
  const figures = ({ mean_response_time: mean, p99 }) =>
    mean === null ? "no figures" : `a mean of ${duration(mean, "s")}${p99 === null ? "" : ` and a p99 of ${duration(p99, "s")}`}`;
  return `Fitted to ${requests.toLocaleString("en-GB")} requests. The log has ${figures(log)}; the fitted system gives ${figures(fitted)}.`;
}

function describeCapacity({ model, capacity, capacity_basis: basis, capacity_range: range, measured_up_to: measured }, units) {
  const write = (value) => rate(value, units);
  const [low, high] = range ?? [];
  return [
    `Fitted as ${MODELS[model] ?? model}, with a capacity of ${write(capacity)} a node${basis === "guess" ? ", which is a cautious guess" : ""}.`,
    range && `The log allows ${high === null ? `${write(low)} or more` : `${write(low)} to ${write(high)}`}.`,
    measured && `It was measured up to ${write(measured)}.`,
  ].filter(Boolean).join(" ");
}

function drawLoadCurve({ label, members }) {
  const [node] = members;
  const measured = members.flatMap(({ points }) => points.map((point) => ({ x: point.rate, y: point.response_time })));
  const line = (field) => node.curve.map((point) => ({ x: point.rate, y: point[field] }));
  const highestOf = (points) => Math.max(0, ...points.map(({ y }) => y));
  const anchor = Math.max(highestOf(measured), node.curve[0].response_time);
  const top = Math.min(HIGHEST_OVER_MEASURED * anchor, Math.max(anchor, highestOf([...line("response_time"), ...line("high")])));
  // Where a curve is overloaded, the range runs off the top.
  const offTheTop = (points) => points.map(({ x, y }) => ({ x, y: y ?? 100 * top }));
  const units = { rate_unit: node.capacity >= 1 ? "s" : node.capacity >= 1 / 60 ? "min" : "h" };
  const description = describeCapacity(node, units);
  byId("fit-note").textContent = description;
  const series = [
    { label: "Measured", tone: "ink", points: measured, isScatter: true },
    { label: "Fitted", tone: "accent", points: line("response_time") },
    { label: "Also fits the log", tone: "accent-band", points: offTheTop(line("high")), downTo: offTheTop(line("low")) },
  ];
  drawCurves("fit-chart", `Mean response time of ${label} against its load. ${description}`, series, {
    x: { highest: Math.max(node.curve.at(-1).rate, ...measured.map(({ x }) => x)), scale: rateScale(units) },
    y: { highest: top, scale: timeScale(top, "s") },
  });
}

/** With no `check`, nothing is shown. */
export function showFit(check) {
  const kinds = kindsOf(check?.nodes.filter((node) => node.curve?.length) ?? []);
  byId("check").textContent = check ? describeCheck(check) : "";
  byId("check").hidden = !check;
  byId("fit").hidden = !kinds.length;
  if (!kinds.length) return;
  const choice = byId("fit-node");
  choice.replaceChildren(...kinds.map(({ label }) => new Option(label)));
  choice.onchange = () => drawLoadCurve(kinds[choice.selectedIndex]);
  choice.onchange();
}
