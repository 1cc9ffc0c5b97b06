// The columns of the table of nodes. A cell shows its field as it was written, and says how it is understood.

import { duration, frequency, inWords, number, percent, SECONDS } from "./format.js";
import { isPlain, readRate, readShare, readTime } from "./quantities.js";

const NOT_UNDERSTOOD = "not understood";

export const asTyped = (text) => (isPlain(text) && Number.isFinite(Number(text)) ? Number(text) : text);

export function asText(value) {
  if (Array.isArray(value)) return `(a list of ${value.length.toLocaleString("en-GB")})`;
  if (value && typeof value === "object") return Object.entries(value).map((pair) => pair.join(" ")).join(", ");
  return String(value ?? "");
}

// A plain number gains the file's unit, since its column alone does not say whether it is a rate or a time.
const asRate = (value, unit) => (isPlain(value) ? `${value}/${unit}` : asText(value));
const asTime = (value, unit) => (isPlain(value) ? `${value} ${unit}` : asText(value));
const asCurve = (value) => (typeof value === "object" ? Object.entries(value).map((pair) => pair.join(": ")).join(", ") : String(value));
const asList = (value) => [value].flat().join("; ");

const isRate = (text) => /\/|\d\s*(\p{L}+\s+)?(per|an?|every)\b|(ps|pm|ph|hz)$/iu.test(text);
const PERCENTILES = /^(p[\d.]+):?\s+([^,]+),\s*(p[\d.]+):?\s+([^,]+)$/i;

function parseSpeed(text) {
  const pairs = text.match(PERCENTILES);
  if (pairs) return { service_time: { [pairs[1]]: asTyped(pairs[2]), [pairs[3]]: asTyped(pairs[4]) } };
  return isPlain(text) || isRate(text) ? { service_rate: asTyped(text) } : { service_time: text };
}

/** As in "8: 1.5, 64: 6". Other text is kept, for the service to refuse. */
function parseCurve(text) {
  const points = text.replace(/^\{|\}$/g, "").split(/[,;]/).map((point) => point.split(/[:=]/).map((part) => part.replaceAll('"', "").trim()));
  const isCurve = points.every((point) => point.length === 2 && point.every(isPlain));
  const isRepeated = new Set(points.map(([jobs]) => jobs)).size < points.length;
  return { slowdown: isCurve && !isRepeated ? Object.fromEntries(points.map(([jobs, factor]) => [jobs, Number(factor)])) : text };
}

/** A kind of node may have a weight for each of its members. */
const parseWeights = (text) => (text.includes(";") ? { weights: text.split(";").map((part) => asTyped(part.trim())) } : { weight: asTyped(text) });

const timeOrRate = (time, rate) => (text) => ({ [isRate(text) ? rate : time]: asTyped(text) });

/** `describe` is given the figure if there is one. */
const said = (figure, describe) => (Number.isFinite(figure) ? describe(figure) : NOT_UNDERSTOOD);

/** A field that holds a time, and one that holds a rate. Each is described from the time in seconds. */
const timeField = (describe) => ({ show: asTime, explain: (value, unit) => said(readTime(value, unit), describe) });
const periodField = (describe, never = NOT_UNDERSTOOD) => ({
  show: asRate,
  explain: (value, unit) => (readRate(value, unit) === 0 ? never : said(1 / readRate(value, unit), describe)),
});
const rateField = (describe) => ({ show: asRate, explain: (value, unit) => said(readRate(value, unit), describe) });
const plainField = (explain) => ({ show: asText, explain });
const TEXT = plainField(() => "");

const eachJob = (seconds) => `${duration(seconds, "s")} a job, ${frequency(1 / seconds)}`;
const upFor = (seconds) => `${inWords(seconds)} up`;
const downFor = (seconds) => `${inWords(seconds)} down`;

function explainServiceTime(value, unit) {
  if (typeof value !== "object") return said(readTime(value, unit) || NaN, eachJob);
  return Object.values(value).every((time) => readTime(time, unit) > 0) ? "percentiles of a job's time" : NOT_UNDERSTOOD;
}

function explainUptime(value) {
  const given = readShare(value);
  const up = given >= 50 && isPlain(value) ? given / 100 : given;
  if (!(up > 0 && up <= 1)) return NOT_UNDERSTOOD;
  return up === 1 ? "never down" : `down ${duration((1 - up) * SECONDS.y, "s", 2)} a year`;
}

function explainCurve(value) {
  const [jobs, factor] = (typeof value === "object" && Object.entries(value).at(-1)) || [];
  return said(Number(factor), () => `${number(Number(factor))} times slower with ${jobs} jobs`);
}

function explainCost(value, unit) {
  const amount = String(value).replace(/\p{Sc}|\b[A-Z]{3}\b/gu, "");
  return said(readRate(amount, unit), (rate) => `${number(rate * SECONDS.h)} an hour`);
}

const explainTimeout = (value, unit) => (/^(none|never|off)$/i.test(value) ? "no timeout" : said(readTime(value, unit), inWords));

/** Fields of the whole system, which are edited as cells are, in the inputs that name them. */
export const SYSTEM_CELLS = [
  { hasUnit: true, fields: { arrival_rate: rateField((rate) => frequency(rate, "jobs")) } },
  { hasUnit: true, fields: { detection_delay: timeField(inWords) } },
  { hasUnit: true, fields: { timeout: { show: asTime, explain: explainTimeout } } },
  { fields: { retries: TEXT } },
  { fields: { balancer_count: TEXT } },
];

/**
 * `fields` maps each field that a column may hold to how it is shown and explained, and `parse` turns typed text into
 * one of them. In a column that `hasUnit`, a plain number takes the unit that the cell had. An `optional` column
 * appears where some node has it or the user adds it, from a menu that says what it is `about`.
 */
export const COLUMNS = [
  { title: "Name", width: "wide", fields: { name: TEXT }, parse: (name) => ({ name }) },
  {
    title: "Speed",
    width: "medium",
    hasUnit: true,
    fields: { service_rate: periodField(eachJob), service_time: { show: asTime, explain: explainServiceTime } },
    parse: parseSpeed,
  },
  { title: "Servers", width: "narrow", fields: { servers: TEXT }, placeholder: (node) => ((node.cores ?? node.slowdown) ? "any" : "1") },
  { title: "Cores", width: "narrow", fields: { cores: TEXT }, about: "processors that the jobs share" },
  {
    title: "Slowdown",
    width: "long",
    fields: { slowdown: { show: asCurve, explain: explainCurve } },
    parse: parseCurve,
    placeholder: "8: 1.5, 64: 6",
    about: "by jobs in service",
  },
  { title: "Spread", width: "narrow", fields: { service_cv: TEXT }, placeholder: "1", about: "a job time's deviation over its mean" },
  { title: "Queue limit", fields: { queue_limit: TEXT }, about: "the most jobs present" },
  { title: "Count", width: "narrow", fields: { count: TEXT }, placeholder: (node) => String((node.names ?? node.addresses)?.length ?? 1), about: "nodes of this kind" },
  { title: "Min count", width: "narrow", fields: { min_count: TEXT }, about: "for the cheapest fleet", group: "range" },
  { title: "Max count", width: "narrow", fields: { max_count: TEXT }, group: "range" },
  { title: "Cost", hasUnit: true, fields: { cost: { show: asRate, explain: explainCost } }, placeholder: "0.38/h", about: "of one node" },
  { title: "Cost per job", fields: { cost_per_job: TEXT }, about: "as a provider charges" },
  { title: "Quota", hasUnit: true, fields: { max_rate: rateField((rate) => frequency(rate, "jobs")) }, placeholder: "500/min", about: "the highest rate allowed" },
  { title: "Quota window", width: "wide", hasUnit: true, fields: { rate_window: timeField(inWords) }, placeholder: "1min", about: "refuses jobs over it" },
  { title: "Measured up to", width: "wide", hasUnit: true, fields: { measured_up_to: rateField((rate) => frequency(rate, "jobs")) }, about: "the highest rate seen" },
  { title: "Uptime", fields: { availability: plainField(explainUptime) }, placeholder: "99.9%", about: "in place of MTTF" },
  {
    title: "MTTF",
    hasUnit: true,
    fields: { mttf: timeField(upFor), mtbf: timeField(upFor), failure_rate: periodField(upFor, "never fails") },
    parse: timeOrRate("mttf", "failure_rate"),
  },
  {
    title: "MTTR",
    hasUnit: true,
    fields: { mttr: timeField(downFor), repair_rate: periodField(downFor, "") },
    parse: timeOrRate("mttr", "repair_rate"),
  },
  {
    title: "Slows to",
    fields: { "degraded.speed": plainField((value) => said(readShare(value), (speed) => `${percent(speed)} of its speed`)) },
    placeholder: "50%",
    about: "slow spells",
    group: "degraded",
  },
  {
    title: "Slow every",
    hasUnit: true,
    fields: { "degraded.mttf": timeField(inWords), "degraded.failure_rate": periodField(inWords) },
    parse: timeOrRate("degraded.mttf", "degraded.failure_rate"),
    placeholder: "2d",
    group: "degraded",
  },
  {
    title: "Slow for",
    hasUnit: true,
    fields: { "degraded.mttr": timeField(inWords), "degraded.repair_rate": periodField(inWords) },
    parse: timeOrRate("degraded.mttr", "degraded.repair_rate"),
    placeholder: "20min",
    group: "degraded",
  },
  { title: "Weight now", fields: { weight: TEXT, weights: { ...TEXT, show: asList } }, parse: parseWeights },
  { title: "Address", width: "wide", fields: { address: TEXT }, parse: (address) => ({ address }), placeholder: (node) => (node.addresses ? "as listed" : "host:port") },
].map((column) => ({ ...column, optional: Boolean(column.about ?? column.group) }));

/** A field is a name, or a path one deep such as degraded.speed. */
export const valueOf = (part, field) => field.split(".").reduce((inner, name) => inner?.[name], part);

/** Undefined removes the field, and any object that this leaves empty. */
export function setValue(part, field, value) {
  const [name, inner] = field.split(".");
  if (inner) {
    const held = typeof part[name] === "object" ? { ...part[name] } : {};
    setValue(held, inner, value);
    value = Object.keys(held).length ? held : undefined;
  }
  if (value === undefined) delete part[name];
  else part[name] = value;
}
