// Answers for planning: headroom, the cheapest fleet, and what to fix first.

import { byId, fillFigures, fillList, fillTable } from "./dom.js";
import { costFigures, marginFigures } from "./figures.js";
import { fleetFigures, showFrontier } from "./fleets.js";
import { growth, nodeName, number, objectiveName, rate } from "./format.js";
import { fillNodeTable } from "./kinds.js";
import { inFormWords } from "./wording.js";

const MOST_FIXES = 8;
// Below this an elasticity is within the error of an approximate method.
const LEAST_SAVING = 0.001;

/** The nodes of any `report` are shown with their weights. */
function showPlan(title, lead, warnings, { figures = [], table, report }) {
  byId("plan").hidden = false;
  byId("plan-title").textContent = title;
  byId("plan-lead").textContent = inFormWords(lead);
  fillFigures(byId("plan-figures"), figures);
  byId("plan-table").hidden = !table;
  if (table) fillTable(byId("plan-table"), ...table);
  byId("plan-nodes").hidden = !report;
  if (report) byId("plan-nodes-note").textContent = fillNodeTable(byId("plan-shares"), report);
  byId("frontier").hidden = true;
  fillList(byId("plan-warnings"), warnings.map(inFormWords));
}

/** `today` is the arrival rate now, if there is one. */
export function showHeadroom(answer, today) {
  const highest = answer.arrival_rate;
  const figures = [];
  if (highest !== null) {
    figures.push(["Highest arrival rate", rate(highest, answer), "at the weights below"]);
    const room = highest < today ? "None" : growth(highest, today);
    if (today) figures.push(["Room to grow", room, `from ${rate(today, answer)}`]);
    figures.push(...[...costFigures(answer), ...marginFigures(answer, highest)].map(([title, ...rest]) => [`${title}, at that rate`, ...rest]));
  }
  showPlan("Headroom", answer.detail, answer.warnings, { figures, report: highest === null ? undefined : answer });
}

export function showCheapest(answer) {
  showPlan("The cheapest fleet", answer.detail, answer.warnings, { figures: fleetFigures(answer), report: answer });
  showFrontier(answer);
}

export function showFixes(report) {
  const objective = objectiveName(report.search.objective).replace(/^[ML]/, (first) => first.toLowerCase());
  const fixes = report.nodes
    .flatMap(({ sensitivity: { speed, mttf, mttr }, ...node }) => [
      [`Make ${nodeName(node)} faster`, -speed],
      [`Make ${nodeName(node)} fail less often`, -mttf],
      [`Repair ${nodeName(node)} sooner`, mttr],
    ])
    .filter(([, saving]) => saving >= LEAST_SAVING)
    .sort(([, one], [, other]) => other - one)
    .slice(0, MOST_FIXES);
  const lead = fixes.length
    ? `${fixes[0][0]}. The table shows how much each small change cuts the ${objective}, at the best weights.`
    : `No small change to a node's speed, MTTF or MTTR would cut the ${objective}.`;
  const rows = fixes.map(([fix, saving]) => [fix, `${number(saving, 2)}%`]);
  showPlan("What to fix first", lead, report.warnings, { table: rows.length && [["Change", "Cut for each 1%"], rows] });
}
