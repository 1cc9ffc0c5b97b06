// A recommendation's alternatives: each rule at each choice of weights.

import { poolField } from "./documents.js";
import { byId, element, fillTable } from "./dom.js";
import { BALANCERS, growth, inScale, lost, number, RULES, timeScale } from "./format.js";

const WEIGHTINGS = { equal: "equal", capacity: "by capacity", current: "yours", best: "best" };

/** The row of the user's own rule and weights, if the balancer has that rule. */
export function presentRow(system, { alternatives }) {
  const ofTheRule = alternatives.filter(({ dispatch }) => dispatch === poolField(system, "dispatch", "random"));
  return ofTheRule.find(({ weighting }) => weighting === "current") ?? ofTheRule.find(({ weighting }) => weighting === "equal");
}

/** Null if the row overloads. Rows have no percentile but p99, so another comes from the gain on it. */
export function objectiveOf(row, { search }) {
  const field = { mean: "mean_response_time", p99: "p99", loss: "loss_probability" }[search.objective];
  if (field) return row[field];
  return row.gain === null ? null : search.objective_value / (1 - row.gain);
}

export function showRules(system, report, format) {
  byId("comparison").hidden = !report.alternatives;
  if (!report.alternatives) return;
  const present = presentRow(system, report);
  const repeatsPresent = (row) => row.dispatch === present?.dispatch && String(row.weights) === String(present.weights);
  const isMain = (row) =>
    row.recommended || row === present || (["equal", "best"].includes(row.weighting) && !repeatsPresent(row));
  // One unit throughout, so that the figures can be compared at a glance.
  const scale = timeScale(report.mean_response_time, report.time_unit);
  const time = (value) => (value == null ? "overloads" : inScale(value, scale));
  const fails = report.alternatives.some((row) => row.worst_outage !== null);
  const tags = (row) =>
    [row.recommended && "recommended", row === present && "now", !row.safe && "unsafe", !row.within_limits && "over a limit"]
      .filter(Boolean)
      .flatMap((tag) => [" ", element("span", { class: `tag ${tag === "recommended" ? "chosen" : ""}` }, tag)]);
  const cells = (row) => [
    element("span", {}, `${RULES[row.dispatch]}, ${WEIGHTINGS[row.weighting]}`, ...tags(row)),
    time(row.mean_response_time),
    row.p99 === null ? "–" : time(row.p99),
    row.loss_probability === null ? "–" : lost(row.loss_probability),
    growth(row.margin.max_arrival_rate, system.arrival_rate),
    ...(fails ? [growth(row.margin.max_arrival_rate_one_down, system.arrival_rate)] : []),
    time(row.surge?.mean_response_time),
    ...(fails ? [time(row.outage?.mean_response_time)] : []),
  ];
  const headings = ["Rule, weights", "Mean", "p99", "Lost", "Margin", ...(fails ? ["Margin, one down"] : [])];
  const draw = () => {
    const rows = report.alternatives.filter((row) => byId("every-row").checked || isMain(row));
    fillTable(byId("rules"), [...headings, "In a surge", ...(fails ? ["In an outage"] : [])], rows.map(cells));
    byId("rules").tBodies[0].rows[rows.findIndex((row) => row.recommended)].className = "chosen";
  };
  byId("every-row").onchange = draw;
  draw();
  byId("rules-note").textContent =
    `These are the rules that ${BALANCERS[format ?? poolField(system, "balancer", "nginx")]} has. Margin is how far ` +
    `traffic can rise before a node is overloaded. Then comes the mean at ${number(report.surge)} times the traffic` +
    `${fails ? ", and in the worst single outage" : ""}. Unsafe means over 10% slower there than weights by ` +
    "capacity under the same rule, or losing more.";
}
