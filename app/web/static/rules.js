// A recommendation's alternatives: each rule at each choice of weights.

import { poolField } from "./documents.js";
import { byId, element, fillTable } from "./dom.js";
import { BALANCERS, growth, highestRate, inScale, isLoss, lost, money, number, percent, RULES, timeScale } from "./format.js";
import { inFormWords } from "./wording.js";

const WEIGHTINGS = { equal: "equal", capacity: "by capacity", current: "yours", best: "best" };
const UNMEASURED = { overloaded: "overloads", undecided: "unknown" };
const STRESSES = { surge: "surge", outage: "outage", slow: "slow node" };

/** The row of the user's own rule and weights, if the balancer has that rule. */
export function presentRow(system, { alternatives }) {
  const ofTheRule = alternatives.filter(({ dispatch }) => dispatch === poolField(system, "dispatch", "random"));
  return ofTheRule.find(({ weighting }) => weighting === "current") ?? ofTheRule.find(({ weighting }) => weighting === "equal");
}

/** Why a row has no figures in one of its `conditions`. A simulation that gave up is not called an overload. */
export const whyUnmeasured = (row, conditions = "usual") => UNMEASURED[row.unmeasured?.[conditions]?.outcome] ?? UNMEASURED.overloaded;

const methodName = (method) => (method === "simulation" ? "simulated" : "analysed");

function explanation({ alternatives, surge, slow_node: slowNode }, { balancer, fails }) {
  const slowed = alternatives.find((row) => row.recommended).slowest_case;
  const stresses = [
    `at ${number(surge)} times the traffic`,
    fails && "in the worst single outage",
    slowed && `with the worst one node at ${percent(slowNode)} of its speed (for the advice, ${slowed})`,
  ].filter(Boolean);
  const withheld = new Set(alternatives.filter((row) => row.withheld).map((row) => ` ${RULES[row.dispatch]} ${inFormWords(row.withheld)}.`));
  return (
    `${balancer ? `These are the rules that ${BALANCERS[balancer]} has. ` : ""}Margin is how far traffic can rise before a ` +
    `node is overloaded. Then comes the mean ${new Intl.ListFormat("en-GB").format(stresses)}. Unsafe means over 10% ` +
    `slower there than a safe default, or losing more.${[...withheld].join("")}`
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
  const time = (value) => inScale(value, scale);
  const orDash = (value, write) => (value == null ? "–" : write(value));
  const stressed = (field) => (row) => (row[field] ? time(row[field].mean_response_time) : whyUnmeasured(row, field));
  const has = (field) => alternatives.some((row) => row[field] != null);
  const fails = has("worst_outage");
  const columns = [
    ["Mean", (row) => (row.mean_response_time === null ? whyUnmeasured(row) : time(row.mean_response_time))],
    ["p99", (row) => orDash(row.p99, time)],
    (report.search.objective === "loss" || alternatives.some((row) => isLoss(row.loss_probability))) && ["Lost", (row) => orDash(row.loss_probability, lost)],
    has("cost") && ["Cost", (row) => orDash(row.cost, (cost) => money(cost, report))],
    ["Margin", (row) => growth(highestRate(row.margin), system.arrival_rate)],
    fails && ["Margin, one down", (row) => growth(row.margin.max_arrival_rate_one_down, system.arrival_rate)],
    ["In a surge", stressed("surge")],
    fails && ["In an outage", stressed("outage")],
    has("slowest_case") && ["One node slow", stressed("slow")],
    has("method") && ["Method", (row) => orDash(row.method, (method) => element("span", { title: method }, methodName(method)))],
  ].filter(Boolean);
  const tags = (row) =>
    [
      row.recommended && "recommended",
      row === present && "now",
      !row.safe && ["unsafe", row.unsafe_in.map((stress) => STRESSES[stress]).join(", ")].filter(Boolean).join(": "),
      !row.within_limits && "over a limit",
      row.withheld && "ruled out",
    ]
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
  byId("rules-note").textContent = explanation(report, { balancer, fails });
}
