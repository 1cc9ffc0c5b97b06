// A recommendation's alternatives: each rule at each choice of weights.

import { poolField } from "./documents.js";
import { byId, element, fillTable } from "./dom.js";
import { BALANCERS, growth, highestRate, inScale, lost, money, number, percent, RULES, timeScale } from "./format.js";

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

const methodName = (method) => (method === "simulation" ? "simulated" : "analysed");

function explanation({ alternatives, surge }, { balancer, slowNode, fails }) {
  const slowed = alternatives.find((row) => row.recommended).slowest_case;
  const stresses = [
    `at ${number(surge)} times the traffic`,
    fails && "in the worst single outage",
    slowed && `with the worst one node at ${percent(slowNode)} of its speed (for the advice, ${slowed})`,
  ].filter(Boolean);
  return (
    `${balancer ? `These are the rules that ${BALANCERS[balancer]} has. ` : ""}Margin is how far traffic can rise before a ` +
    `node is overloaded. Then comes the mean ${new Intl.ListFormat("en-GB").format(stresses)}. Unsafe means over 10% ` +
    "slower there than a safe default, or losing more."
  );
}

/** `options` are those that the report was asked with. */
export function showRules(system, report, options) {
  const { alternatives } = report;
  byId("comparison").hidden = !alternatives;
  if (!alternatives) return;
  const present = presentRow(system, report);
  const repeatsPresent = (row) => row.dispatch === present?.dispatch && String(row.weights) === String(present.weights);
  const isMain = (row) =>
    row.recommended || row === present || (["equal", "best"].includes(row.weighting) && !repeatsPresent(row));
  // One unit throughout, so that the figures can be compared at a glance.
  const scale = timeScale(report.mean_response_time, report.time_unit);
  const time = (value) => (value == null ? "overloads" : inScale(value, scale));
  const orDash = (value, write) => (value == null ? "–" : write(value));
  const stressed = (field) => (row) => orDash(row[field], (figures) => time(figures.mean_response_time));
  const has = (field) => alternatives.some((row) => row[field] != null);
  const fails = has("worst_outage");
  const columns = [
    ["Mean", (row) => time(row.mean_response_time)],
    ["p99", (row) => orDash(row.p99, time)],
    ["Lost", (row) => orDash(row.loss_probability, lost)],
    has("cost") && ["Cost", (row) => orDash(row.cost, (cost) => money(cost, report))],
    ["Margin", (row) => growth(highestRate(row.margin), system.arrival_rate)],
    fails && ["Margin, one down", (row) => growth(row.margin.max_arrival_rate_one_down, system.arrival_rate)],
    ["In a surge", stressed("surge")],
    fails && ["In an outage", stressed("outage")],
    has("slow") && ["One node slow", stressed("slow")],
    has("method") && ["Method", (row) => orDash(row.method, (method) => element("span", { title: method }, methodName(method)))],
  ].filter(Boolean);
  const tags = (row) =>
    [row.recommended && "recommended", row === present && "now", !row.safe && "unsafe", !row.within_limits && "over a limit"]
      .filter(Boolean)
      .flatMap((tag) => [" ", element("span", { class: `tag ${tag === "recommended" ? "chosen" : ""}` }, tag)]);
  const cells = (row) => [
    element("span", {}, `${RULES[row.dispatch]}, ${WEIGHTINGS[row.weighting]}`, ...tags(row)),
    ...columns.map(([, cell]) => cell(row)),
  ];
  const draw = () => {
    const rows = alternatives.filter((row) => byId("every-row").checked || isMain(row));
    fillTable(byId("rules"), ["Rule, weights", ...columns.map(([title]) => title)], rows.map(cells));
    byId("rules").tBodies[0].rows[rows.findIndex((row) => row.recommended)].className = "chosen";
  };
  byId("every-row").onchange = draw;
  draw();
  const balancer = options.format ?? poolField(system, "balancer", "");
  byId("rules-note").textContent = explanation(report, { balancer, slowNode: report.slow_node ?? options.slow_node ?? 0.5, fails });
}
