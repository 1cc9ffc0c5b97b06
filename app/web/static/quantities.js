// Times and rates as the service reads them (app/reading/units.py), so that a cell can say what it means as it is typed.

import { SECONDS } from "./format.js";

const SPELLINGS = {
  ns: "nsec nanosecond",
  us: "μs µs usec μsec µsec microsecond",
  ms: "msec milli millisecond",
  s: "sec second",
  min: "min minute",
  h: "hr hour",
  d: "day",
  w: "wk week",
  mo: "month",
  y: "yr year",
};
const UNITS = new Map([
  ["m", "min"],
  ...Object.entries(SPELLINGS).flatMap(([unit, words]) =>
    [unit, ...words.split(" ").flatMap((word) => [word, `${word}s`])].map((word) => [word, unit]),
  ),
]);
const RATE_WORDS = { hz: "s", rps: "s", qps: "s", tps: "s", rpm: "min", qpm: "min", rph: "h" };
const COUNTED =
  "(?:r|(?:req|request|job|op|call|msg|message|event|item|task|part|piece|pc|unit|order|txn|transaction" +
  "|failure|outage|repair|arrival|customer)s?|query|queries)";
const NUMBER = String.raw`\+?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,4})?`;
const PLAIN = new RegExp(`^${NUMBER}$`);
const TERM = new RegExp(String.raw`(${NUMBER})\s*(\p{L}+)\.?\s*`, "gu");
const CLOCK = /^(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$/;
const ISO_DURATION = /^P(?:([\d.]+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?$/;
const RATE = new RegExp(
  String.raw`^(${NUMBER})\s*(?:${COUNTED}?\s*(?:/|per\b|an?\b|every\b)\s*(.+)|(${Object.keys(RATE_WORDS).join("|")}))$`,
  "i",
);
const LONGEST = 100;

/** The seconds in a unit, or NaN. A lone "M" might be months. */
const secondsIn = (word) => (word === "M" ? NaN : (SECONDS[UNITS.get(String(word).trim().toLowerCase())] ?? NaN));

export const isPlain = (value) => PLAIN.test(value);

/** In seconds, or NaN. A plain number is in `unit`. */
export function readTime(value, unit) {
  const text = String(value).trim();
  if (isPlain(text)) return text * secondsIn(unit);
  const parts = text.match(CLOCK) ?? text.match(ISO_DURATION);
  if (!parts && (text.length > LONGEST || text.replace(TERM, ""))) return NaN;
  const terms = parts
    ? ["d", "h", "min", "s"].map((word, index) => [parts[index + 1], word]).filter(([figure]) => figure)
    : [...text.matchAll(TERM)].map((term) => term.slice(1));
  return terms.length ? terms.reduce((sum, [figure, word]) => sum + figure * secondsIn(word), 0) : NaN;
}

/** Per second, or NaN. A plain number is per `unit`. */
export function readRate(value, unit) {
  const text = String(value).trim();
  if (isPlain(text)) return text / secondsIn(unit);
  const [, figure, period, word] = text.match(RATE) ?? [];
  if (!figure) return NaN;
  return figure / (secondsIn(period ?? RATE_WORDS[word.toLowerCase()]) || readTime(period) || NaN);
}

/** A plain number or a percentage, or NaN. */
export function readShare(value) {
  const [, figure, percent] = String(value).trim().match(/^(.*?)\s*(%?)$/s);
  return isPlain(figure) ? figure / (percent ? 100 : 1) : NaN;
}

/** What follows the number in a time, a rate or a price, as the " min" of "6 min"; "" if there is no one unit. */
export function unitIn(text) {
  const [, suffix = ""] = text.trim().match(/^\p{Sc}?\s*[\d.]+(?:e[+-]?\d+)?(\D+)$/u) ?? [];
  return readTime(`1${suffix}`) || readRate(`1${suffix}`) ? suffix : "";
}
