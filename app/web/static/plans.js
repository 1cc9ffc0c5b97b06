// Answers for planning: headroom, and what to fix first.

import { byId, fillFigures, fillList, fillTable } from "./dom.js";
import { marginFigures } from "./figures.js";
import { growth, nodeName, number, objectiveName, rate } from "./format.js";

const MOST_FIXES = 8;
// Below this an elasticity is within the error of an approximate method.
const LEAST_SAVING = 0.001;

function showPlan(title, lead, warnings, { figures = [], table }) {
  byId("plan").hidden = false;
  byId("plan-title").textContent = title;
  byId("plan-lead").textContent = lead;
  fillFigures(byId("plan-figures"), figures);
  byId("plan-table").hidden = !table;
  if (table) fillTable(byId("plan-table"), ...table);
  fillList(byId("plan-warnings"), warnings);
}

/** `today` is the arrival rate now, if there is one. */
export function showHeadroom(answer, today) {
  const highest = answer.arrival_rate;
  const figures = [];
  if (highest !== null) {
    figures.push(["Highest arrival rate", rate(highest, answer), "at the best weights for it"]);
    const room = highest < today ? "None" : growth(highest, today);
    if (today) figures.push(["Room to grow", room, `from ${rate(today, answer)}`]);
    figures.push(...marginFigures(answer, highest).map(([title, ...rest]) => [`${title}, at that rate`, ...rest]));
  }
  showPlan("Headroom", answer.detail, answer.warnings, { figures });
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
