import { byId } from "./dom.js";
import { inScale } from "./format.js";

const MOST_LABELLED_BARS = 12;
const MOST_STEPS = 5;
// Chart.js gives labels at most half of a chart, and cuts off the rest. This many letters fit on a phone.
const LETTERS_A_LINE = 16;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

/** In two lines at most. The end of a long name is kept, since that is where such names differ. */
function wrapped(text) {
  const lines = text.match(new RegExp(`\\S.{0,${LETTERS_A_LINE - 1}}(?=\\s|$)|\\S.{0,${LETTERS_A_LINE - 1}}`, "gu")) ?? [];
  return lines.length > 2 ? [lines[0], `…${text.slice(1 - LETTERS_A_LINE)}`] : lines;
}

/** An axis from 0 whose ticks are round numbers in the unit that they are written in. */
function roundAxis({ highest, scale }) {
  const least = (highest || scale.size) / scale.size / MOST_STEPS;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].find((digit) => digit * power >= least) * power * scale.size;
  const steps = Math.max(1, Math.ceil(highest / step - 1e-9));
  return {
    type: "linear",
    min: 0,
    max: steps * step,
    afterBuildTicks: (axis) => (axis.ticks = Array.from({ length: steps + 1 }, (_, index) => ({ value: index * step }))),
    ticks: { maxRotation: 0, callback: (value) => inScale(value, scale) },
  };
}

export const clearChart = (id) => Chart.getChart(id)?.destroy();

function draw(id, description, { type, data, tooltip, ...options }) {
  clearChart(id);
  Chart.defaults.color = colour("muted");
  Chart.defaults.borderColor = colour("line");
  Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
  byId(id).setAttribute("aria-label", description);
  const labels = { boxWidth: 10, boxHeight: 10, filter: ({ text }) => Boolean(text) };
  const legend = { display: data.datasets.length > 1, align: "end", labels };
  const plugins = { legend, tooltip: { callbacks: tooltip, filter: ({ dataset }) => dataset.borderWidth !== 0 } };
  new Chart(id, { type, data, options: { animation: false, maintainAspectRatio: false, plugins, ...options } });
}

/**
 * Each of `series` has a `label`, `values`, and a `tone` for all its bars or one for each.
 * `scaleFor` gives the scale to write values in, from the highest.
 */
export function drawBars(id, description, labels, series, scaleFor) {
  const highest = Math.max(...series.flatMap(({ values }) => values));
  const [names, values] = labels.length <= MOST_LABELLED_BARS ? ["y", "x"] : ["x", "y"];
  const datasets = series.map(({ label, values: data, tone }) => ({
    label,
    data,
    backgroundColor: [tone].flat().map(colour),
    maxBarThickness: 22,
    borderRadius: 2,
  }));
  draw(id, description, {
    type: "bar",
    data: { labels, datasets },
    indexAxis: names,
    scales: {
      [names]: {
        grid: { display: false },
        ticks: { autoSkip: names === "x", callback: (index) => wrapped(labels[index]) },
      },
      [values]: roundAxis({ highest, scale: scaleFor(highest) }),
    },
    tooltip: { label: (item) => `${item.dataset.label}: ${inScale(item.raw, scaleFor(item.raw))}` },
  });
}

/**
 * Each of `series` has a `label`, a `tone` and `points` of x and y. It is drawn as markers if it `isScatter`, as a line
 * with markers if it `isMarked`, and as a band if it has other points to fill `downTo`.
 */
export function drawCurves(id, description, series, { x, y }) {
  const datasets = series.flatMap(({ label, points, tone, isScatter, isMarked, downTo, radius = 3.5 }) => {
    const style = {
      borderColor: colour(tone),
      backgroundColor: colour(tone),
      borderWidth: downTo ? 0 : 2,
      cubicInterpolationMode: downTo || isMarked ? "default" : "monotone",
      showLine: !isScatter,
      pointRadius: isScatter || isMarked ? radius : 0,
      ...(downTo && { pointHoverRadius: 0 }),
    };
    return [{ ...style, label, data: points, fill: downTo ? "+1" : false }, ...(downTo ? [{ ...style, label: "", data: downTo }] : [])];
  });
  draw(id, description, {
    type: "line",
    data: { datasets },
    interaction: { mode: "nearest", intersect: false },
    scales: { x: roundAxis(x), y: roundAxis(y) },
    tooltip: {
      title: ([item]) => (item ? inScale(item.raw.x, x.scale) : ""),
      label: (item) => `${item.raw.label ?? item.dataset.label}: ${inScale(item.raw.y, y.scale)}`,
    },
  });
}
