// System documents: as the user wrote them, and clean, as /v1/read gives them, in plain rates.

import { costScale, duration, inScale, rate } from "./format.js";

// Far finer than any log can measure.
const DIGITS = 5;
// The balancers that have their own variants of the rules.
const VARIANTS = ["nginx", "haproxy", "envoy", "traefik"];
const OUTAGE_FIELDS = ["mttf", "mtbf", "failure_rate", "mttr", "repair_rate", "availability", "repair_cv"];
const UNLOGGED_FIELDS = [
  ...["cost", "cost_per_job", "currency", "min_count", "max_count", "max_rate", "rate_window", "degraded"],
  ...["queue_limit", "on_failure", "accepts_when_down", "shared_failures", "model"],
];

export const stagesOf = (system) => system.stages ?? [system];

export const nodesOf = (system) => stagesOf(system).flatMap((stage) => stage.nodes ?? []);

/** A report leaves out the kinds whose count is 0. */
export const inUse = (nodes) => nodes.filter((node) => node.count !== 0);

export const hasArrivalRate = (system) => [system, ...stagesOf(system)].some((part) => part.arrival_rate != null);

/** The system without what the configuration's gives, so that the configuration decides those fields. */
export function withoutFieldsOf(system, configured) {
  const rest = structuredClone(system);
  if (rest.stages) return rest;
  for (const field of Object.keys(configured)) if (field !== "nodes") delete rest[field];
  const named = new Map(nodesOf(configured).map((node) => [node.name, node]));
  for (const node of nodesOf(rest)) {
    for (const field of ["max_rate", "cost_per_job"]) if (named.get(node.name)?.[field] != null) delete node[field];
  }
  // The configuration's weights are used only if it has every node.
  const known = new Set(nodesOf(configured).flatMap(({ name, address }) => [name, address ?? name]));
  const isKnown = ({ name, address, names, addresses }) =>
    [[name], [address], names, addresses].some((words) => words?.every((word) => word != null && known.has(word)));
  for (const node of nodesOf(rest).every(isKnown) ? nodesOf(rest) : []) {
    delete node.weight;
    delete node.weights;
  }
  return rest;
}

/** The system without the fields that no request log gives. With `outages`, those of an incident log stay. */
export function withLoggedFieldsOnly(system, { outages }) {
  const rest = structuredClone(system);
  const fields = [...UNLOGGED_FIELDS, ...(outages ? [] : OUTAGE_FIELDS)];
  for (const part of [rest, ...nodesOf(rest)]) for (const field of fields) delete part[field];
  return rest;
}

/** The value that every stage has for a pool field; "" if they differ. */
export function poolField(system, name, otherwise) {
  const values = new Set(stagesOf(system).map((stage) => stage[name] ?? system[name] ?? otherwise));
  return values.size === 1 ? String([...values][0]).toLowerCase().replace(/[ -]+/g, "_") : "";
}

/** Figures that came from logs, in times with units in place of plain rates. */
export function inTimes({ system, rate_unit }) {
  const readable = structuredClone(system);
  const unit = system.time_unit ?? "s";
  const times = { service_rate: "service_time", failure_rate: "mttf", repair_rate: "mttr" };
  for (const part of nodesOf(readable).flatMap((node) => [node, node.degraded ?? {}])) {
    for (const [name, time] of Object.entries(times)) {
      if (typeof part[name] !== "number" || !part[name]) continue;
      part[time] = duration(1 / part[name], unit, DIGITS);
      delete part[name];
    }
    if (part.cost) part.cost = inScale(part.cost, costScale(system), 2 * DIGITS);
  }
  if (system.arrival_rate > 0) readable.arrival_rate = rate(system.arrival_rate, { time_unit: unit, rate_unit }, DIGITS);
  return readable;
}

/** The file as it was written, with the outages that an incident log changed. Null if `count` hides its nodes. */
export function withLoggedOutages(without, logged) {
  const written = structuredClone(without.written ?? {});
  const [nodes, before, after, readable] = [written, without.system, logged.system, inTimes(logged)].map(nodesOf);
  if (nodes.length !== after.length) return null;
  nodes.forEach((node, index) => {
    if (OUTAGE_FIELDS.every((name) => before[index][name] === after[index][name])) return;
    for (const name of OUTAGE_FIELDS) {
      delete node[name];
      if (name in readable[index]) node[name] = readable[index][name];
    }
  });
  return written;
}

/** A clean system as a report would have it run: at the report's weights, tables and rule, in `format`'s variant. */
export function asReported(system, report, format) {
  const best = structuredClone(system);
  inUse(nodesOf(best)).forEach((node, index) => (node.weight = report.nodes[index].weight));
  stagesOf(best).forEach((stage, index) => {
    const table = report.routing_table ?? report.stages?.[index].routing_table;
    if (table) stage.routing_table = table.map(({ down, weights }) => ({ down, weights }));
    if (report.dispatch) stage.dispatch = report.dispatch;
    if (VARIANTS.includes(format)) stage.balancer = format;
    if (stage.balancer !== "envoy") delete stage.choice_count;
  });
  return best;
}
