// The figures that head an answer, each as a title, a value and a note.

import { duration, growth, highestRate, inScale, isLoss, lost, money, nodeName, objectiveName, rate, RULES, share, timeScale } from "./format.js";
import { presentRow, whyUnmeasured } from "./rules.js";

const BASELINES = { current: "current weights", equal: "equal weights", capacity: "weights by capacity" };

export const objectiveWriter = (report) =>
  report.search.objective === "loss" ? lost : (value) => duration(value, report.time_unit);

/** What the answer is to be judged against, most telling first, each with its `title` and `gain`. */
function rivals(system, report) {
  if (!report.alternatives) {
    const named = Object.entries(BASELINES).filter(([name]) => name in report.baselines);
    return named.map(([name, title]) => ({ title, ...report.baselines[name] }));
  }
  // The closest first, so that a weak rival never flatters the answer.
  const closest = (kind) =>
    report.alternatives.filter((row) => row.weighting === kind).sort((one, other) => (one.gain ?? 1) - (other.gain ?? 1));
  const titled = [
    ["your set-up", presentRow(system, report)],
    ...closest("equal").map((row) => [`plain ${RULES[row.dispatch].toLowerCase()}`, row]),
    ...closest("capacity").map((row) => [BASELINES.capacity, row]),
  ];
  return titled.filter(([, row]) => row).map(([title, row]) => ({ title, ...row }));
}

/** A rival that overloads has no figure to gain on, so it is named in the note and the next is measured. */
function gainFigure(system, report) {
  const all = rivals(system, report);
  const rival = all.find(({ mean_response_time: mean }) => mean !== null);
  const overloaded = rival !== all[0] && whyUnmeasured(all[0]) === "overloads" ? [`${all[0].title} would overload a node`] : [];
  if (!rival) return overloaded.length ? [["Without these weights", "Overload", overloaded[0]]] : [];
  if (rival.gain === null && !overloaded.length) return [];
  const interval = rival.gain_half_width_95 ? [`± ${share(rival.gain_half_width_95)}`] : [];
  const from = rival.objective_value == null ? [] : [`from ${objectiveWriter(report)(rival.objective_value)}`];
  const note = [[...interval, ...from].join(", "), ...overloaded].filter(Boolean).join("; ");
  return [[`Gain over ${rival.title}`, rival.gain === null ? "–" : share(rival.gain), note]];
}

export function marginFigures(report, now) {
  const [sustained, oneDown] = [highestRate(report.margin), report.margin?.max_arrival_rate_one_down ?? null];
  if (sustained === null) return [];
  const figure = (title, highest) => [title, growth(highest, now), `the limit is ${rate(highest, report)}`];
  const fails = report.nodes.some((node) => node.availability < 1) && oneDown !== null;
  return [figure("Margin for traffic", sustained), ...(fails ? [figure("Margin, one down", oneDown)] : [])];
}

/** Beside it, what the user's own set-up costs, if that is known. */
export function costFigures(report, costNow) {
  if (report.cost == null) return [];
  const rise = costNow ? report.cost / costNow - 1 : 0;
  const note = Math.abs(rise) < 5e-4 ? "" : `${share(Math.abs(rise))} ${rise > 0 ? "more" : "less"} than ${money(costNow, report)} now`;
  return [["Cost", money(report.cost, report), note]];
}

export function headFigures(system, report) {
  const { objective } = report.search;
  const time = (value) => duration(value, report.time_unit);
  const busiest = report.nodes.reduce((most, node) => (node.utilisation > most.utilisation ? node : most));
  const { mean_response_time: mean, half_width_95: halfWidth } = report;
  const others = {
    mean: [time(mean), halfWidth ? `± ${inScale(halfWidth, timeScale(mean, report.time_unit), 2)}` : ""],
    ...Object.fromEntries(Object.entries(report.percentiles ?? {}).map(([name, value]) => [name, [time(value), ""]])),
    ...(isLoss(report.loss_probability) || objective === "loss" ? { loss: [lost(report.loss_probability), ""] } : {}),
  };
  const { [objective]: main, ...rest } = others;
  return [
    [objectiveName(objective), ...main],
    ...gainFigure(system, report),
    ...Object.entries(rest).map(([name, figure]) => [objectiveName(name), ...figure]),
    ...costFigures(report, (report.alternatives ? presentRow(system, report) : (report.baselines.current ?? report.baselines.equal))?.cost),
    ...marginFigures(report, system.arrival_rate),
    ...(report.alternatives ? [] : [["Highest load", share(busiest.utilisation), nodeName(busiest)]]),
  ];
}
