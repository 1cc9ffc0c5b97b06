// A report's nodes with each kind on one line, and the table of their figures.

import { fillTable } from "./dom.js";
import { duration, money, NEGLIGIBLE, nodeName, share } from "./format.js";

// A weight this small only orders the standbys among themselves.
const STANDBY_WEIGHT = 1e-6;

/** Each kind of node, or node of no kind: its `label` and its `members`. */
export function kindsOf(nodes) {
  const groups = new Map();
  for (const node of nodes) {
    const key = JSON.stringify([node.stage, node.kind, node.kind ? null : node.name]);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(node);
  }
  return [...groups.values()].map((members) => {
    const [first] = members;
    return { members, label: members.length > 1 ? `${nodeName({ ...first, name: first.kind })} × ${members.length}` : nodeName(first) };
  });
}

/** Null if any of the members has no figure. */
export const meanOf = (members, field) =>
  members.some((node) => node[field] == null) ? null : members.reduce((sum, node) => sum + node[field], 0) / members.length;

/** One figure if the members agree on it, else their range. */
function rangeOf(members, field, write) {
  const values = members.map((node) => node[field]).filter((value) => value != null);
  return values.length ? [...new Set([Math.min(...values), Math.max(...values)].map(write))].join(" to ") : "–";
}

const weightText = (weight) => (weight < STANDBY_WEIGHT ? "standby" : share(weight));

function standbyNote(nodes) {
  const standbys = nodes.filter(({ weight }) => weight < STANDBY_WEIGHT);
  if (!standbys.length) return "";
  const total = standbys.reduce((sum, { weight }) => sum + weight, 0);
  const kinds = kindsOf(standbys);
  const parts = kinds.map(({ label, members }) => `${label} ${share((meanOf(members, "weight") * members.length) / total)}`);
  const isSplit = total > 0 && kinds.length > 1 && new Set(standbys.map(({ stage }) => stage)).size === 1;
  return `A standby gets jobs only when the other nodes cannot take them.${isSplit ? ` The standbys then share them: ${parts.join(", ")}.` : ""}`;
}

/** `nodes` are the report's, each perhaps with its `current` weight. Returns a note to go under the table. */
export function fillNodeTable(table, report, nodes = report.nodes) {
  const has = (field) => nodes.some((node) => node[field] != null);
  const time = (value) => duration(value, report.time_unit);
  // The few jobs of an idle node say nothing about it.
  const busy = (members) => members.filter((node) => node.traffic_share >= NEGLIGIBLE);
  const columns = [
    ["Weight", (members) => rangeOf(members, "weight", weightText)],
    has("current") && ["Weight now", (members) => rangeOf(members, "current", share)],
    ["Jobs sent", (members) => share(meanOf(members, "traffic_share"))],
    ["Load", (members) => share(meanOf(members, "utilisation"))],
    ["Mean time", (members) => (busy(members).length ? rangeOf([{ time: meanOf(busy(members), "mean_response_time") }], "time", time) : "idle")],
    has("cost") && ["Cost", (members) => money(meanOf(members, "cost") ?? 0, report)],
  ].filter(Boolean);
  const kinds = kindsOf(nodes);
  fillTable(
    table,
    ["Node", ...columns.map(([title]) => title)],
    kinds.map(({ label, members }) => [label, ...columns.map(([, cell]) => cell(members))]),
  );
  return [kinds.length < nodes.length && "The figures of a kind are those of one of its nodes.", standbyNote(nodes)].filter(Boolean).join(" ");
}
