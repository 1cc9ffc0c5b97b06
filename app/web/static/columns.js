// The columns of the table of nodes. A cell shows its field as it was written, and what is typed is kept as typed.

export const asTyped = (text) => (Number.isFinite(Number(text)) ? Number(text) : text);

export function asText(value) {
  if (Array.isArray(value)) return `(a list of ${value.length.toLocaleString("en-GB")})`;
  if (value && typeof value === "object") return Object.entries(value).map((pair) => pair.join(" ")).join(", ");
  return String(value ?? "");
}

// A plain number gains the file's unit, since its column alone does not say whether it is a rate or a time.
const isPlain = (value) => value !== "" && value !== null && Number.isFinite(Number(value));
export const asRate = (value, unit) => (isPlain(value) ? `${value}/${unit}` : asText(value));
const asTime = (value, unit) => (isPlain(value) ? `${value} ${unit}` : asText(value));

const isRate = (text) => /\/|\d\s*(\p{L}+\s+)?(per|an?|every)\b|(ps|pm|ph|hz)$/iu.test(text);
const PERCENTILES = /^(p[\d.]+):?\s+([^,]+),\s*(p[\d.]+):?\s+([^,]+)$/i;

function speed(text) {
  const pairs = text.match(PERCENTILES);
  if (pairs) return { service_time: { [pairs[1]]: asTyped(pairs[2]), [pairs[3]]: asTyped(pairs[4]) } };
  return isPlain(text) || isRate(text) ? { service_rate: asTyped(text) } : { service_time: text };
}

const timeOrRate = (time, rate) => (text) => ({ [isRate(text) ? rate : time]: asTyped(text) });

/**
 * `fields` maps each field that a column may show to how it is shown, and `parse` turns typed text into one of
 * them. An `optional` column appears only where some node has it.
 */
export const COLUMNS = [
  { title: "Name", width: "wide", fields: { name: asText }, parse: (name) => ({ name }) },
  { title: "Speed", fields: { service_rate: asRate, service_time: asTime }, parse: speed },
  { title: "Servers", width: "narrow", fields: { servers: asText }, placeholder: "1" },
  { title: "Count", width: "narrow", fields: { count: asText }, placeholder: "1", optional: true },
  { title: "Uptime", fields: { availability: asText }, optional: true },
  { title: "MTTF", fields: { mttf: asTime, mtbf: asTime, failure_rate: asRate }, parse: timeOrRate("mttf", "failure_rate") },
  { title: "MTTR", fields: { mttr: asTime, repair_rate: asRate }, parse: timeOrRate("mttr", "repair_rate") },
  { title: "Weight now", fields: { weight: asText } },
  { title: "Address", width: "wide", fields: { address: asText }, parse: (address) => ({ address }), placeholder: "host:port" },
];
