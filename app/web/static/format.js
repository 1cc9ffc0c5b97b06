// Figures and names as people read them.

const DAY = 86400;
// The units that times are written in, and then the others that a file may use.
const USUAL = { ns: 1e-9, us: 1e-6, ms: 1e-3, s: 1, min: 60, h: 3600, d: DAY };
export const SECONDS = { ...USUAL, w: 7 * DAY, mo: (365.25 / 12) * DAY, y: 365.25 * DAY };

export const RULES = {
  random: "Random",
  round_robin: "Round robin",
  least_connections: "Least connections",
  least_time: "Least time",
  two_choices: "Two choices",
  first_free: "First free",
};
export const BALANCERS = {
  nginx: "nginx",
  haproxy: "HAProxy",
  envoy: "Envoy",
  traefik: "Traefik",
  gateway: "Gateway API",
  route53: "Route 53",
  litellm: "LiteLLM",
};
const UNIT_NAMES = { ms: "millisecond", s: "second", min: "minute", h: "hour", d: "day" };
/** A share below this is too small to show. */
export const NEGLIGIBLE = 1e-4;

export function number(value, digits = 3) {
  const whole = Math.abs(value) >= 10 ** digits && Math.abs(value) < 1e15;
  const rounded = whole ? Math.round(value) : Number(value.toPrecision(digits));
  return rounded && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

export const percent = (share) => `${number(100 * share)}%`;

export function share(value) {
  if (Math.abs(value) < NEGLIGIBLE) return value > 0 ? "under 0.01%" : "0%";
  return Math.abs(value) < 0.01 ? `${number(100 * value, 2)}%` : `${(100 * value).toFixed(1)}%`;
}

export const isLoss = (value) => value >= 1e-8;

export const lost = (value) => (value > 0 && !isLoss(value) ? "about 0%" : `${plain(100 * value)}%`);
const plain = (value) => value.toLocaleString("en-GB", { maximumSignificantDigits: 2 });

/** How to write times about as long as `value`, which is in `unit`: the `size` of one step, and its `suffix`. */
export function timeScale(value, unit) {
  const seconds = value * SECONDS[unit];
  const suits = ([, size]) => seconds >= size * (size > 1 ? 2 : 0.9995);
  const [name, size] = (value && Object.entries(USUAL).findLast(suits)) || [unit, SECONDS[unit]];
  return { size: size / SECONDS[unit], suffix: ` ${name}` };
}

/** Rates come per `time_unit`, and are written per the unit that the user wrote them in. */
export function rateScale({ time_unit: unit = "s", rate_unit: theirs = unit }) {
  return { size: SECONDS[unit] / SECONDS[theirs], suffix: `/${theirs}` };
}

export const PERCENT_SCALE = { size: 0.01, suffix: "%" };

export const inScale = (value, { size, prefix = "", suffix }, digits = 3) => prefix + number(value / size, digits) + suffix;

export const duration = (value, unit, digits = 3) => inScale(value, timeScale(value, unit), digits);

export const rate = (value, answer, digits = 3) => inScale(value, rateScale(answer), digits);

/** As in "30 days". */
export function inWords(seconds) {
  const [unit, name] = Object.entries(UNIT_NAMES).findLast(([each]) => seconds >= (each === "d" ? 2 : 0.9995) * SECONDS[each]) ?? ["s", "second"];
  const figure = number(seconds / SECONDS[unit]);
  return `${figure} ${name}${figure === "1" ? "" : "s"}`;
}

/** As in "10/h", or with what is `counted`, "10 jobs an hour". */
export function frequency(perSecond, counted) {
  const unit = ["s", "min", "h"].find((each) => perSecond * SECONDS[each] >= 0.9995) ?? "d";
  const figure = number(perSecond * SECONDS[unit]);
  return counted ? `${figure} ${counted} ${unit === "h" ? "an" : "a"} ${UNIT_NAMES[unit]}` : `${figure}/${unit}`;
}

/** Two decimals, and more only where a small amount needs them for three digits. */
function amount(value) {
  const decimals = value > 0 && value < 1 ? Math.min(2 - Math.floor(Math.log10(value)), 6) : 2;
  return value.toLocaleString("en-GB", { minimumFractionDigits: 2, maximumFractionDigits: decimals });
}

/** Costs come per `time_unit`, and are written per hour. */
export const costScale = ({ time_unit: unit = "s" }) => ({ size: SECONDS[unit] / SECONDS.h, suffix: "/h" });

export function money(cost, report) {
  const [figure, currency] = [amount(cost / costScale(report).size), report.currency ?? ""];
  return /^\p{L}+$/u.test(currency) ? `${figure} ${currency}/h` : `${currency}${figure}/h`;
}

/** The highest rate that can be sustained with the outages; null if there is no limit. */
export const highestRate = (margin) => margin?.sustained_arrival_rate ?? margin?.max_arrival_rate ?? null;

/** How far the traffic can rise before it reaches `highest`. */
export function growth(highest, now) {
  if (highest === null) return "no limit";
  const rise = Math.floor(100 * (highest / now - 1) + 1e-9);
  if (rise < 0) return "overloads";
  return rise >= 1000 ? `×${number(highest / now, 2)}` : `+${rise}%`;
}

export const objectiveName = (objective) =>
  ({ mean: "Mean response time", loss: "Lost jobs" })[objective] ?? `${objective} response time`;

export const answerName = (report) => (report.alternatives ? "Recommended" : "Best");

export const nodeName = (node) => (node.stage ? `${node.stage} / ${node.name}` : node.name);
