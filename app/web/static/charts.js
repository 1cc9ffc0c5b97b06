import { byId } from "./dom.js";

const MOST_LABELLED_BARS = 12;
const LONGEST_LABEL = 22;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const shortened = (text) => (text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL - 1)}…` : text);

export const clearChart = (id) => Chart.getChart(id)?.destroy();

function draw(id, description, { type, data, tooltip, ...options }) {
  clearChart(id);
  Chart.defaults.color = colour("muted");
  Chart.defaults.borderColor = colour("line");
  Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
  byId(id).setAttribute("aria-label", description);
  const legend = { display: data.datasets.length > 1, align: "end", labels: { boxWidth: 10, boxHeight: 10 } };
  const plugins = { legend, tooltip: { callbacks: tooltip } };
  new Chart(id, { type, data, options: { animation: false, maintainAspectRatio: false, plugins, ...options } });
}

/** Each of `series` has a `label`, `values`, and a `tone` for all its bars or one for each. */
export function drawBars(id, description, labels, series, write) {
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
        ticks: { autoSkip: names === "x", callback: (index) => shortened(labels[index]) },
      },
      [values]: { beginAtZero: true, ticks: { maxTicksLimit: 6, maxRotation: 0, callback: write } },
    },
    tooltip: { label: (item) => `${item.dataset.label}: ${write(item.raw)}` },
  });
}

/** Each of `series` has a `label`, a `tone` and `points` of x and y; one with a single point is a marker. */
export function drawCurves(id, description, series, { writeX, writeY, highest }) {
  const datasets = series.map(({ label, points, tone }) => ({
    label,
    data: points,
    borderColor: colour(tone),
    backgroundColor: colour(tone),
    borderWidth: 2,
    pointRadius: points.length === 1 ? 4 : 0,
  }));
  const ticks = (callback) => ({ maxTicksLimit: 6, maxRotation: 0, includeBounds: false, callback });
  draw(id, description, {
    type: "line",
    data: { datasets },
    interaction: { mode: "nearest", intersect: false },
    scales: {
      x: { type: "linear", min: 0, ticks: ticks(writeX) },
      y: { min: 0, max: highest, ticks: ticks(writeY) },
    },
    tooltip: {
      title: ([item]) => writeX(item.raw.x),
      label: (item) => `${item.dataset.label}: ${writeY(item.raw.y)}`,
    },
  });
}
