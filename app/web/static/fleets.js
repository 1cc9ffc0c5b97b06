// The cheapest fleet: its figures, and the frontier of cost against the objective.

import { drawCurves } from "./charts.js";
import { byId, element, fillTable } from "./dom.js";
import { isSame } from "./edits.js";
import { costScale, duration, lost, money, objectiveName, PERCENT_SCALE, share, timeScale } from "./format.js";

// A fleet near overload would flatten the part of the plot around the target.
const HIGHEST_OVER_TARGET = 3;

const writerOf = (answer) => (answer.objective === "loss" ? lost : (value) => duration(value, answer.time_unit));

const fleetName = ({ counts }) =>
  Object.entries(counts).filter(([, count]) => count).map(([kind, count]) => `${count} × ${kind}`).join(", ");

export function fleetFigures(answer) {
  const write = writerOf(answer);
  const saving = (title, { saving: saved, cost, meets_target: meets }) => [
    `${saved < 0 ? "Extra cost" : "Saving"} over ${title}`,
    saved == null ? "–" : share(Math.abs(saved)),
    `from ${money(cost, answer)}${meets ? "" : ", which misses the target or a limit"}`,
  ];
  return [
    ["Cost", money(answer.cost, answer), `the target needs at least ${money(answer.lower_bound, answer)}`],
    [objectiveName(answer.objective), write(answer.objective_value), `the target is ${write(answer.target)}`],
    answer.current && saving("your fleet", answer.current),
    answer.one_kind?.saving > 0 && saving("the best single kind", answer.one_kind),
  ].filter(Boolean);
}

function drawFrontier(answer, description) {
  const { frontier, current, target } = answer;
  const pointsOf = (fleets) =>
    fleets.filter((fleet) => fleet?.objective_value != null).map((fleet) => ({ x: fleet.cost, y: fleet.objective_value, label: fleetName(fleet) }));
  const points = pointsOf([answer, current, ...frontier]);
  const [dearest, slowest] = ["x", "y"].map((axis) => Math.max(...points.map((point) => point[axis])));
  const top = Math.max(1.1 * target, Math.min(slowest, HIGHEST_OVER_TARGET * target)) || slowest;
  const series = [
    { label: "Cheapest", tone: "ink", points: pointsOf([answer]), isScatter: true, radius: 5 },
    { label: "Yours", tone: "other", points: pointsOf([current]), isScatter: true, radius: 5 },
    { label: "Other fleets", tone: "accent", points: pointsOf(frontier), isMarked: true },
    { label: "Target", tone: "edge", points: [0, 2 * dearest].map((x) => ({ x, y: target })) },
  ];
  drawCurves("frontier-chart", `${description}; the table below has the figures.`, series.filter(({ points: its }) => its.length), {
    x: { highest: dearest, scale: { ...costScale(answer), prefix: answer.currency?.replace(/\p{L}$/u, "$& ") } },
    y: { highest: top, scale: answer.objective === "loss" ? PERCENT_SCALE : timeScale(top, answer.time_unit) },
  });
}

export function showFrontier(answer) {
  const [name, write] = [objectiveName(answer.objective), writerOf(answer)];
  const isChosen = (fleet) => isSame(fleet.counts, answer.counts) && fleet.cost === answer.cost;
  const row = (fleet) => {
    const tag = isChosen(fleet) ? "cheapest" : fleet.meets_target ? "" : "misses the target";
    const tags = tag ? [" ", element("span", { class: `tag ${isChosen(fleet) ? "chosen" : ""}` }, tag)] : [];
    return [element("span", {}, fleetName(fleet), ...tags), money(fleet.cost, answer), fleet.objective_value === null ? "overloads" : write(fleet.objective_value)];
  };
  byId("frontier").hidden = false;
  byId("frontier-title").textContent = `${name} against cost`;
  drawFrontier(answer, byId("frontier-title").textContent);
  fillTable(byId("frontier-table"), ["Fleet", "Cost", name], answer.frontier.map(row));
  byId("frontier-table").tBodies[0].rows[answer.frontier.findIndex(isChosen)]?.classList.add("chosen");
}
