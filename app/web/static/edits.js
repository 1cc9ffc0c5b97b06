// Carrying the user's edits over to a new reading of the files: a three-way merge of system documents.

import { stagesOf } from "./documents.js";

// Fields that say one thing in different ways. An edit to one of them replaces them all.
const ALTERNATIVES = [
  ["service_time", "service_rate"],
  ["mttf", "mtbf", "failure_rate", "availability"],
  ["mttr", "repair_rate"],
  ["cores", "slowdown"],
  ["weight", "weights"],
  ["strategy", "routing_table"],
];
const PARTS = ["nodes", "stages"];
const IDENTITY = ["name", "names", "address", "addresses", "count"];

export const isSame = (one, other) => JSON.stringify(one ?? null) === JSON.stringify(other ?? null);

const alternativesOf = (field) => ALTERNATIVES.find((group) => group.includes(field)) ?? [field];
const differIn = (fields, one, other) => fields.some((field) => !isSame(one[field], other[field]));
const stageName = (system, stage, index) => (system.stages ? String(stage.name ?? `stage${index + 1}`) : "");

/** Each node, with its stage and the words that it is known by. */
function entriesOf(system, { byPosition = true } = {}) {
  return stagesOf(system).flatMap((stage, stageIndex) =>
    (stage.nodes ?? []).map((node, index) => {
      const name = node.name ?? (byPosition ? `node${index + 1}` : undefined);
      const inStage = stageName(system, stage, stageIndex);
      const keysOf = (words) => words.filter((word) => word != null).map((word) => `${inStage}\n${word}`);
      const numbers = Array.from({ length: Math.min(node.count, 5000) || 0 }, (_, at) => at + 1);
      const numbered = numbers.flatMap((at) => [`${name}-${at}`, node.address?.replaceAll?.("{n}", at)]);
      const members = keysOf([node.names, node.addresses, numbered].flat());
      return { node, stage, inStage, index, name: node.name ?? `node ${index + 1}`, keys: keysOf([name, node.address]), members };
    }),
  );
}

const byKey = (entries) => new Map(entries.toReversed().flatMap((entry) => entry.keys.map((key) => [key, entry])));

/** Whether the two have a node in common, by name or by address. */
export function shareNodes(one, other, options) {
  const wordsOf = (system) => entriesOf(system, options).flatMap(({ keys, members }) => [...keys, ...members]);
  const known = new Set(wordsOf(one));
  return wordsOf(other).some((word) => known.has(word));
}

/** Each edited node with the one that it was `before`: that of its name, or if it was renamed the most alike. */
function withOrigins(before, edited) {
  const [named, spare] = [byKey(before), new Set(before)];
  const take = (entry) => (spare.delete(entry) ? entry : undefined);
  const pairs = edited.map((after) => ({ after, before: take(named.get(after.keys[0])) }));
  for (const pair of pairs.filter((each) => !each.before)) {
    const { node, inStage } = pair.after;
    const likeness = (other) => Object.keys(node).filter((field) => isSame(node[field], other.node[field])).length;
    const alike = [...spare].filter((other) => other.inStage === inStage && likeness(other));
    pair.before = take(alike.sort((one, other) => likeness(other) - likeness(one))[0]);
  }
  return { pairs, removed: [...spare] };
}

/**
 * `fresh` with the changes that turned `base` into `edited`. With `freshWins`, a field that both have changed stays
 * as in `fresh`. Each of the edits `kept` and `lost` has its node's `name`, its `field`, or both.
 */
export function withEdits(base, edited, fresh, { freshWins = false } = {}) {
  const system = structuredClone(fresh);
  const [kept, lost] = [[], []];

  function carry(before, after, target, name, { skipped = PARTS, forced = [] } = {}) {
    const groups = new Set(Object.keys({ ...before, ...after }).map((field) => alternativesOf(field)[0]));
    for (const fields of [...groups].filter((field) => !skipped.includes(field)).map(alternativesOf)) {
      if (!forced.includes(fields[0]) && !differIn(fields, before, after)) continue;
      if (target && !differIn(fields, after, target)) continue;
      const edit = { name, field: fields.find((field) => differIn([field], before, after)) ?? fields[0] };
      const isLost = !target || (freshWins && differIn(fields, before, target));
      (isLost ? lost : kept).push(edit);
      for (const field of isLost ? [] : fields) {
        if (after[field] == null) delete target[field];
        else target[field] = structuredClone(after[field]);
      }
    }
  }

  const stageIn = (document, name) => stagesOf(document).find((stage, at) => stageName(document, stage, at) === name);
  carry(base, edited, system);
  edited.stages?.forEach((stage, index) => {
    const name = stageName(edited, stage, index);
    carry(stageIn(base, name) ?? {}, stage, stageIn(system, name), name);
  });

  const targets = byKey(entriesOf(system));
  const found = (keys) => [...new Set(keys.map((key) => targets.get(key)).filter(Boolean))];
  const { pairs, removed } = withOrigins(entriesOf(base), entriesOf(edited));
  // Weights mean something only beside each other, so an edit to one keeps them all.
  const isReweighted = pairs.some(({ before, after }) => differIn(alternativesOf("weight"), before?.node ?? {}, after.node));
  const forced = isReweighted ? ["weight"] : [];
  const matched = new Set();
  for (const { before, after } of pairs) {
    const [target] = found([...after.keys, ...(before?.keys ?? [])]);
    const members = target ? [] : found(after.members);
    for (const each of [target, ...members]) matched.add(each);
    for (const { node } of members) carry(before?.node ?? {}, after.node, node, after.name, { skipped: after.node.weights ? [...IDENTITY, "weight"] : IDENTITY, forced });
    if (members.length) continue;
    if (before || target) carry(before?.node ?? {}, after.node, target?.node, after.name, { forced: target && forced });
    else (stageIn(system, after.inStage)?.nodes?.push(structuredClone(after.node)) ? kept : lost).push({ name: after.name });
  }
  for (const { keys, members, name } of removed) {
    for (const target of found([...keys, ...members]).filter((each) => !matched.has(each))) {
      target.stage.nodes = target.stage.nodes.filter((node) => node !== target.node);
      kept.push({ name, isRemoval: true });
    }
  }
  return { system, kept, lost };
}
