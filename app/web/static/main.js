// Connects the form to the service's answers.

import { showAnswer } from "./answer.js";
import { showConfiguration, startConfiguration } from "./configuration.js";
import { curveTitle, showCurve } from "./curve.js";
import { nodesOf, poolField } from "./documents.js";
import { byId, clearError, fillList, showError } from "./dom.js";
import { currentSystem, editedSystem, inputFor, loadSystem, startEditor } from "./editor.js";
import { EXAMPLES } from "./examples.js";
import { addFiles, configuredBalancer, configuredName, replaceFiles, startFiles } from "./files.js";
import { BALANCERS } from "./format.js";
import { showFixes, showHeadroom } from "./plans.js";
import { readFiles, readText } from "./reading.js";
import { retryWithKey, stopWork, work } from "./work.js";

// The curve costs dozens of evaluations, so after a slower answer it waits to be asked for.
const QUICK_SECONDS = 3;

const asked = {}; // The question behind each card on show, by the card's id.
let answered; // The clean system and the report in the card "answer".
let typedArrivalRate; // It outlasts a file that has none, unlike an example's.
let choseFormat = false;
let typedName = false;

const typed = (id) => byId(id).value.trim() || undefined;
const defined = (options) => Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));

function writing(format) {
  const options = { format, name: typed("name"), health_path: typed("health-path"), retry_posts: byId("retry-posts").checked };
  return format ? defined(options) : {};
}

/** What the form asks of a route now. */
function question(route) {
  const options = {
    objective: byId("objective").value,
    precision: byId("precision").value,
    max_load: typed("max-load"),
    min_share: typed("min-share"),
    survive: byId("survive").checked || undefined,
    ...{ recommend: { surge: typed("surge"), ...writing(typed("format")) }, headroom: { target: typed("target") } }[route],
  };
  return { route, system: currentSystem(), options: defined(options) };
}

function markIfStale() {
  for (const [card, earlier] of Object.entries(asked)) {
    byId(card).classList.toggle("stale", JSON.stringify(question(earlier.route)) !== JSON.stringify(earlier));
  }
}

function present(card, itsQuestion) {
  asked[card] = itsQuestion;
  markIfStale();
  byId(`${card}-title`).focus({ preventScroll: true });
  byId(card).scrollIntoView();
}

function likelyFormat(system) {
  const has = (field) => nodesOf(system).some((node) => node[field]);
  const stated = configuredBalancer() ?? poolField(system, "balancer", "");
  return stated || (has("model") ? "litellm" : has("address") ? "nginx" : "");
}

function start({ system, warnings = [], check = "", lack = false }) {
  byId("answer").hidden = byId("plan").hidden = true;
  clearError();
  const hasRate = (system.stages ?? []).concat(system).some((part) => part.arrival_rate != null);
  if (hasRate) typedArrivalRate = undefined;
  loadSystem(hasRate ? system : { ...system, arrival_rate: typedArrivalRate });
  if (!choseFormat || configuredBalancer()) byId("format").value = likelyFormat(system);
  // Repeating a POST can do harm, so a configuration that may not do it now never starts to unasked.
  if (configuredBalancer()) byId("retry-posts").checked = false;
  if (!typedName) byId("name").value = configuredName();
  fillList(byId("reading-warnings"), warnings);
  byId("check").textContent = check;
  byId("check").hidden = !check;
  if (lack) showError(inputFor("nodes[0].service_time"), "Now give each node's speed and servers, or drop in an access log.");
  else if (!hasRate && !typedArrivalRate) showError(byId("arrival-rate"), "Now give the arrival rate, as in 350/s or 200/min.");
}

function read(control, reader) {
  stopWork();
  work(control, "Reading", async (ask) => start(await reader(ask)));
}

async function drawCurve(ask, signal) {
  const shown = answered;
  byId("draw").hidden = true;
  byId("curve-note").textContent = "Working it out…";
  try {
    await showCurve(shown.system, shown.report, ask);
    byId("curve-note").textContent = "";
  } catch (error) {
    if (shown !== answered) return;
    byId("curve-note").textContent = signal.aborted ? "" : error.message;
    byId("draw").hidden = false;
  }
}

/** `route` is recommend or optimise. */
function solve(route, control = byId(route)) {
  stopWork();
  work(control, route === "recommend" ? "Comparing the rules" : "Optimising", async (ask, signal) => {
    const now = question(route);
    const { system } = await ask("read", now.system);
    const started = performance.now();
    const report = await ask(route, now.system, now.options);
    const isQuick = performance.now() - started < 1000 * QUICK_SECONDS && report.method !== "simulation";
    answered = { system, report };
    showAnswer(system, report, now.options.format);
    showConfiguration(now.options.format, report);
    byId("curve-title").textContent = curveTitle(report);
    byId("curve-note").textContent = "";
    byId("draw").hidden = false;
    present("answer", now);
    if (isQuick) await drawCurve(ask, signal);
  });
}

function configureFor(button) {
  const { route, system, options } = asked.answer;
  if (route === "recommend") {
    // Balancers differ in their rules, so another may need another recommendation.
    [byId("format").value, choseFormat] = [button.value, true];
    return solve(route, button);
  }
  showConfiguration();
  work(button, "Exporting", async (ask) => {
    showConfiguration(button.value, await ask("export", system, { ...options, ...writing(button.value) }));
    byId("exported").scrollIntoView({ block: "nearest" });
  });
}

function findHeadroom() {
  if (!typed("target")) {
    const example = byId("objective").value === "loss" ? "0.1%" : "200ms";
    return showError(byId("target"), `Give the most that the figure under Minimise may be, as in ${example}.`);
  }
  stopWork();
  work(byId("headroom"), "Finding the headroom", async (ask) => {
    const now = question("headroom");
    const today = typed("arrival-rate") && (await ask("read", now.system)).system.arrival_rate;
    showHeadroom(await ask("headroom", now.system, now.options), today);
    present("plan", now);
  });
}

function findFixes() {
  stopWork();
  work(byId("fixes"), "Weighing each change", async (ask) => {
    const now = question("optimise");
    showFixes(await ask("optimise", now.system, { ...now.options, sensitivity: true }));
    present("plan", now);
  });
}

function takeFiles(files) {
  byId("example").value = "";
  if (files.length) addFiles(files, editedSystem());
}

const on = (id, event, listener) => byId(id).addEventListener(event, listener);

on("question", "submit", (event) => {
  event.preventDefault();
  const typing = document.activeElement;
  if (typing === byId("key") && retryWithKey()) return;
  if (typing === byId("target")) findHeadroom();
  else if (typing.matches("#reading input")) read(byId("upload"), readFiles);
  else solve("recommend");
});
on("optimise", "click", () => solve("optimise"));
on("headroom", "click", findHeadroom);
on("fixes", "click", findFixes);
on("draw", "click", () => work(byId("draw"), "Drawing", drawCurve));
on("cancel", "click", () => stopWork("cancelled"));
on("upload", "click", () => byId("file").click());
on("file", "change", ({ target }) => {
  takeFiles([...target.files]);
  target.value = "";
});
on("reread", "click", () => read(byId("upload"), readFiles));
on("apply", "click", () => read(byId("json"), (ask) => readText(byId("json").value, ask)));
on("example", "change", ({ target }) => {
  if (!target.value) return;
  stopWork();
  replaceFiles([]);
  choseFormat = false;
  start({ system: EXAMPLES[target.value] });
});
on("arrival-rate", "input", () => (typedArrivalRate = typed("arrival-rate")));
on("format", "change", () => (choseFormat = true));
on("name", "input", () => (typedName = Boolean(typed("name"))));
on("question", "input", markIfStale);

// A file dropped anywhere is taken: the browser would otherwise leave the page, and what was typed, to show it.
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    byId("drop").classList.toggle("over", name === "dragover");
    if (name === "drop") takeFiles([...event.dataTransfer.files]);
  });
}

byId("example").append(...Object.keys(EXAMPLES).map((name) => new Option(name)));
byId("format").append(...Object.entries(BALANCERS).map(([value, name]) => new Option(name, value)), new Option("Another, or none", ""));
startEditor(markIfStale);
startFiles(() => read(byId("upload"), readFiles));
startConfiguration(configureFor);
start({ system: Object.values(EXAMPLES)[0] });
