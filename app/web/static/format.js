const SECONDS = { ns: 1e-9, us: 1e-6, ms: 1e-3, s: 1, min: 60, h: 3600, d: 86400 };

export function number(value, digits = 3) {
  const rounded = Number(value.toPrecision(Math.abs(value) >= 1000 ? Math.max(digits, 5) : digits));
  return rounded && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

export const percent = (share) => `${number(100 * share)}%`;

export const share = (value) => `${(100 * value).toFixed(value < 0.01 && value > 0 ? 2 : 1)}%`;

/** A time given in `unit`, written in the unit that suits its size. */
export function duration(value, unit, digits = 3) {
  if (!value || !(unit in SECONDS)) return `${number(value, digits)} ${unit}`;
  const seconds = value * SECONDS[unit];
  const suits = ([, size]) => seconds >= size * (size > 1 ? 2 : 0.9995);
  const [name, size] = Object.entries(SECONDS).findLast(suits) ?? ["ns", SECONDS.ns];
  return `${number(seconds / size, digits)} ${name}`;
}

export const nodeName = (node) => (node.stage ? `${node.stage} / ${node.name}` : node.name);
