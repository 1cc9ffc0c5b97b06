// Response time as the arrival rate moves and the weights stay put.

import { drawCurves } from "./charts.js";
import { asReported } from "./documents.js";
import { answerName, highestRate, objectiveName, rateScale, timeScale } from "./format.js";
import { presentRow } from "./rules.js";

// A queue's time rises as 1 / (1 - load), so the stretches shorten as they near the highest rate.
// A simulation needs ever more jobs there, so it stops sooner, with fewer and rougher points.
const ANALYSED = { loads: [0.02, 0.6, 0.85, 0.95, 0.99], points: 6 };
const SIMULATED = { loads: [0.05, 0.6, 0.9], points: 4 };
// Of any point that is simulated, as one near overload may be even beside an analysed answer.
const PRECISION = 0.05;
// Near overload a curve leaves for infinity, and would flatten the part that matters.
const HIGHEST_OVER_OWN = 5;

const figureOf = (report) => (report.search.objective === "loss" ? "mean" : report.search.objective);

export const curveTitle = (report) => `${objectiveName(figureOf(report))} as the arrival rate grows`;

/** Sweeps that together cover the rates up to `highest`. One of them ends exactly at `own`. */
function stretches(own, highest, { loads, points }) {
  const apart = loads.map((load) => load * highest).filter((rate) => Math.abs(rate / own - 1) > 0.005);
  const ends = [...apart, own].sort((one, other) => one - other);
  return ends.slice(1).map((stop, index) => {
    const start = index ? ends[index] + (stop - ends[index]) / points : ends[0];
    return { start, stop, points };
  });
}

export async function showCurve({ system, report, format }, ask) {
  const [figure, own] = [figureOf(report), system.arrival_rate];
  const timeOf = (point) => (figure === "mean" ? point.mean_response_time : point.percentiles?.[figure]) ?? null;
  const options = { precision: PRECISION, ...(figure === "mean" ? {} : { percentiles: figure }) };
  const trace = async (label, tone, described, highest) => {
    // The service chooses the method, and a lightly loaded point shows which at little cost.
    const light = SIMULATED.loads[0] * highest;
    const probe = await ask("sweep", described, { start: light, stop: light, points: 1, ...options });
    const plan = probe.points[0].method === "simulation" ? SIMULATED : ANALYSED;
    const points = [];
    for (const stretch of stretches(own, highest, plan)) {
      const sweep = await ask("sweep", described, { ...stretch, ...options });
      points.push(...sweep.points.map((point) => ({ x: point.value, y: timeOf(point) })));
    }
    return { label, tone, points };
  };
  const highest = highestRate(report.margin) ?? own / Math.max(...report.nodes.map((node) => node.utilisation));
  const best = await trace(answerName(report), "accent", asReported(system, report, format), highest);
  // The answer's own figure is the more precise of the two.
  const today = { x: own, y: timeOf(report) };
  best.points = best.points.map((point) => (Math.abs(point.x / own - 1) < 1e-9 ? today : point));
  const present = report.alternatives ? presentRow(system, report) : (report.baselines.current ?? report.baselines.equal);
  const label = report.alternatives || report.baselines.current ? "Now" : "Equal";
  const now = await trace(label, "other", system, Math.min(highestRate(present?.margin) ?? highest, highest));

  const series = [{ label: "Your rate", tone: "ink", points: [today], isScatter: true }, best, now];
  const top = Math.min(Math.max(...series.flatMap(({ points }) => points.map(({ y }) => y))), HIGHEST_OVER_OWN * timeOf(report));
  drawCurves("curve-chart", curveTitle(report), series, {
    x: { highest: Math.max(highest, own), scale: rateScale(report) },
    y: { highest: top, scale: timeScale(top, report.time_unit) },
  });
}
