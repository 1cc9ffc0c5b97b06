import { showAnswer } from "./answer.js";
import { ask, Problem } from "./api.js";
import { showCurve } from "./curve.js";
import { byId, clearError, fillList, showError } from "./dom.js";
import { currentSystem, inputFor, loadSystem, startEditor } from "./editor.js";
import { EXAMPLES } from "./examples.js";

const MOST_ROWS_SHOWN = 24;

const running = new Set();
let answered; // The question behind the answer on show.
let awaitingKey; // What was refused for want of a key.
let typedArrivalRate = false;

function showProgress({ task, done, total }) {
  byId("status").textContent = task;
  if (total) byId("progress").value = done / total;
  else byId("progress").removeAttribute("value");
}

function showProblem(problem, control) {
  if (problem.code === "unauthorised") {
    byId("key-field").hidden = false;
    const refused = byId("key").value ? "The service refused this key." : "This service needs an API key.";
    showError(byId("key"), `${refused} Type it and press Enter.`);
  } else {
    // A file's fields are not yet those of the form.
    const fromFile = control.matches("#upload, #json");
    const field = problem.code === "unstable" ? "arrival_rate" : problem.field;
    showError((!fromFile && inputFor(field)) || control, problem.message);
  }
}

/** Runs `task` with progress and a cancel button. A refusal with no field of its own appears at `control`. */
async function work(control, description, task) {
  const controller = new AbortController();
  const connection = { key: byId("key").value.trim(), signal: controller.signal, onProgress: showProgress };
  running.add(controller);
  awaitingKey = undefined;
  clearError();
  showProgress({ task: description });
  byId("cancel").hidden = byId("progress").hidden = false;
  try {
    await task((route, body, options = {}) => ask(route, body, options, connection));
  } catch (error) {
    if (error.code === "unauthorised") awaitingKey = () => work(control, description, task);
    if (!controller.signal.aborted) showProblem(error, control);
  } finally {
    running.delete(controller);
    if (!running.size) {
      if (document.activeElement === byId("cancel")) byId("optimise").focus();
      byId("cancel").hidden = byId("progress").hidden = true;
      byId("status").textContent = controller.signal.reason === "cancelled" ? "Cancelled." : "";
    }
  }
}

function stopWork(reason) {
  for (const controller of running) controller.abort(reason);
}

function start(system, warnings = []) {
  byId("answer").hidden = true;
  clearError();
  loadSystem(system);
  fillList(byId("reading-warnings"), warnings);
}

function readFile(file, control) {
  stopWork();
  work(control, "Reading", async (ask) => {
    try {
      const { system, warnings } = await ask("read", file);
      start(system, warnings);
      typedArrivalRate = false;
    } catch (error) {
      if (error.field !== "arrival_rate") throw error;
      // A table of nodes has no arrival rate. The one left by an example must not pass for the user's.
      const { system, warnings } = await ask("read", file, { arrival_rate: 1 });
      start({ ...system, arrival_rate: typedArrivalRate ? currentSystem().arrival_rate : undefined }, warnings);
      if (!typedArrivalRate) showError(byId("arrival-rate"), "Now give the arrival rate, as in 350/s or 200/min.");
    }
  });
}

function optimise() {
  stopWork();
  work(byId("optimise"), "Optimising", async (ask) => {
    const [asked, options] = [currentSystem(), { objective: byId("objective").value }];
    const { system } = await ask("read", asked);
    const started = performance.now();
    const report = await ask("optimise", asked, options);
    const seconds = (performance.now() - started) / 1000;
    answered = { system: asked, options };
    showAnswer(system, report);
    markIfStale();
    showExport();
    byId("answer-title").focus({ preventScroll: true });
    byId("answer").scrollIntoView();
    byId("curve-note").textContent = "Working it out…";
    try {
      await showCurve(system, report, seconds, ask);
      byId("curve-note").textContent = "";
    } catch (error) {
      byId("curve-note").textContent = error instanceof Problem ? error.message : "Not drawn.";
    }
  });
}

function markIfStale() {
  const now = { system: currentSystem(), options: { objective: byId("objective").value } };
  byId("answer").classList.toggle("stale", JSON.stringify(now) !== JSON.stringify(answered));
}

function showExport(format, { configuration = "", warnings = [] } = {}) {
  for (const button of byId("formats").children) button.setAttribute("aria-pressed", button.value === format);
  byId("exported").hidden = !format;
  byId("configuration").value = configuration;
  byId("configuration").rows = Math.min(configuration.split("\n").length, MOST_ROWS_SHOWN);
  byId("copied").textContent = "";
  fillList(byId("export-warnings"), warnings);
}

function exportFor(button) {
  showExport();
  work(button, "Exporting", async (ask) => {
    const exported = await ask("export", answered.system, { ...answered.options, format: button.value });
    showExport(button.value, exported);
    byId("exported").scrollIntoView({ block: "nearest" });
  });
}

async function copy() {
  const box = byId("configuration");
  box.select();
  // The clipboard interface exists only over HTTPS and on localhost.
  const copied = await navigator.clipboard?.writeText(box.value).then(() => true, () => false);
  byId("copied").textContent = copied || document.execCommand("copy") ? "Copied." : "Selected: press Ctrl+C.";
}

const on = (id, event, listener) => byId(id).addEventListener(event, listener);

on("question", "submit", (event) => {
  event.preventDefault();
  if (awaitingKey && document.activeElement === byId("key")) awaitingKey();
  else optimise();
});
on("cancel", "click", () => stopWork("cancelled"));
on("upload", "click", () => byId("file").click());
on("file", "change", ({ target }) => {
  if (target.files.length) readFile(target.files[0], byId("upload"));
  target.value = "";
});
on("apply", "click", () => readFile(new Blob([byId("json").value]), byId("json")));
on("example", "change", ({ target }) => {
  if (!target.value) return;
  stopWork();
  start(EXAMPLES[target.value]);
  typedArrivalRate = false;
});
on("arrival-rate", "input", () => (typedArrivalRate = true));
on("objective", "change", markIfStale);
on("formats", "click", ({ target }) => target.matches("button") && exportFor(target));
on("copy", "click", copy);

byId("example").append(...Object.keys(EXAMPLES).map((name) => new Option(name)));
startEditor(markIfStale);
start(Object.values(EXAMPLES)[0]);
