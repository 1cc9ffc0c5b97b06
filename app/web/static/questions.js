// The questions that the form asks, and whether each answer on show still fits the form.

import { showAnswer } from "./answer.js";
import { showConfiguration } from "./configuration.js";
import { curveTitle, showCurve } from "./curve.js";
import { hasArrivalRate } from "./documents.js";
import { byId, showError } from "./dom.js";
import { isSame } from "./edits.js";
import { configuredBalancer, fileOf, filesAsForm, readingOptions } from "./files.js";
import { formIsCurrent } from "./loading.js";
import { showCheapest, showFixes, showHeadroom } from "./plans.js";
import { setting, shareSetting, surgeFactor, typedSetting } from "./settings.js";
import { change, state } from "./state.js";
import { inFormWords } from "./wording.js";
import { stopWork, work } from "./work.js";

// The curve costs dozens of evaluations, so after a slower answer, or if they would be simulated, it waits to be asked for.
const QUICK_SECONDS = 3;
const SIMULATED_CURVES = ["simulation", "balanced"];

const asked = {}; // The question behind each card on show, by the card's id.
let answered; // The clean system, the report and the balancer in the card "answer".

const defined = (options) => Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));

/** The options that write for a balancer. The user's own configuration is edited, and keeps what they have not set. */
function writing(format) {
  if (!format) return {};
  const options = { format, health_path: typedSetting("health-path"), balancer_version: typedSetting("balancer-version") };
  if (format !== configuredBalancer()) return { ...options, name: typedSetting("name"), retry_posts: setting("retry-posts") };
  const reading = Object.entries(readingOptions("system")).filter(([name]) => name.startsWith("config_"));
  const editing = { emit: "file", failover: setting("failover") || undefined, retry_posts: state.settings["retry-posts"] };
  return { ...options, ...editing, ...Object.fromEntries(reading) };
}

/** What the form asks of a route now. */
function question(route) {
  const ofTheRoute = {
    recommend: { surge: surgeFactor(), slow_node: shareSetting("slow-node"), ...writing(setting("format")) },
    headroom: { target: typedSetting("target") },
    cheapest: { target: typedSetting("target"), surge: surgeFactor() },
  };
  const options = {
    objective: setting("objective"),
    precision: setting("precision"),
    max_load: typedSetting("max-load"),
    max_loss: shareSetting("max-loss"),
    min_share: typedSetting("min-share"),
    survive: setting("survive") || undefined,
    ...ofTheRoute[route],
  };
  return { route, system: structuredClone(state.system), options: defined(options) };
}

/** The system, and beside it the configuration if the options ask to have that edited. */
const bodyOf = (system, options) => (options.emit ? filesAsForm({ main: system, files: [fileOf("config")] }) : system);

export function markIfStale() {
  for (const [card, earlier] of Object.entries(asked)) {
    byId(card).classList.toggle("stale", Boolean(state.draft) || state.unread || !isSame(question(earlier.route), earlier));
  }
}

function present(card, itsQuestion) {
  asked[card] = itsQuestion;
  markIfStale();
  byId(`${card}-title`).focus({ preventScroll: true });
  byId(card).scrollIntoView();
}

/** A question waits for any files that are being read, so that it is about them. */
async function whenCurrent(control, description, task) {
  if (!(await formIsCurrent())) return;
  stopWork();
  work(control, description, task);
}

export async function drawCurve(ask, signal) {
  const shown = answered;
  byId("draw").hidden = true;
  byId("curve-note").textContent = "Working it out…";
  try {
    await showCurve(shown, ask);
    byId("curve-note").textContent = "";
  } catch (error) {
    if (shown !== answered) return;
    byId("curve-note").textContent = signal.aborted ? "" : inFormWords(error.message);
    byId("draw").hidden = false;
  }
}

/** `route` is recommend or optimise. */
export function solve(route, control = byId(route)) {
  whenCurrent(control, route === "recommend" ? "Comparing the rules" : "Optimising", async (ask, signal) => {
    const now = question(route);
    const [body, edited] = [bodyOf(now.system, now.options), now.options.emit && fileOf("config")];
    const { system } = await ask("read", now.system);
    const started = performance.now();
    const report = await ask(route, body, now.options);
    const isQuick = performance.now() - started < 1000 * QUICK_SECONDS && !SIMULATED_CURVES.includes(report.method);
    answered = { system, report, format: now.options.format };
    showAnswer(system, report, now.options);
    showConfiguration(now.options.format, report, edited);
    byId("curve-title").textContent = curveTitle(report);
    byId("curve-note").textContent = "";
    byId("draw").hidden = false;
    present("answer", now);
    if (isQuick) await drawCurve(ask, signal);
  });
}

export function configureFor(button) {
  const { route, system, options } = asked.answer;
  if (route === "recommend") {
    // Balancers differ in their rules, so another may need another recommendation.
    change(() => (state.settings.format = button.value));
    return solve(route, button);
  }
  showConfiguration();
  work(button, "Exporting", async (ask) => {
    const all = defined({ ...options, ...writing(button.value) });
    const edited = all.emit && fileOf("config");
    showConfiguration(button.value, await ask("export", bodyOf(system, all), all), edited);
    byId("exported").scrollIntoView({ block: "nearest" });
  });
}

function hasTarget() {
  const example = setting("objective") === "loss" ? "0.1%" : "200ms";
  if (!typedSetting("target")) showError(byId("target"), `Give the most that the figure under Minimise may be, as in ${example}.`);
  return Boolean(typedSetting("target"));
}

export function findHeadroom() {
  if (!hasTarget()) return;
  whenCurrent(byId("headroom"), "Finding the headroom", async (ask) => {
    const now = question("headroom");
    const today = hasArrivalRate(now.system) && (await ask("read", now.system)).system.arrival_rate;
    showHeadroom(await ask("headroom", now.system, now.options), today);
    present("plan", now);
  });
}

export function findCheapest() {
  if (!hasTarget()) return;
  whenCurrent(byId("cheapest"), "Finding the cheapest fleet", async (ask) => {
    const now = question("cheapest");
    showCheapest(await ask("cheapest", now.system, now.options));
    present("plan", now);
  });
}

export function findFixes() {
  whenCurrent(byId("fixes"), "Weighing each change", async (ask) => {
    const now = question("optimise");
    showFixes(await ask("optimise", now.system, { ...now.options, sensitivity: true }));
    present("plan", now);
  });
}
