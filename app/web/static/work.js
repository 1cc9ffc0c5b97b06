// Asking the service: progress, cancelling, the key, and where a refusal is shown.

import { ask } from "./api.js";
import { byId, clearError, showError } from "./dom.js";
import { inputFor } from "./editor.js";
import { inFormWords } from "./wording.js";

const running = new Set();
let awaitingKey; // What was refused for want of a key.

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
  } else if (control.matches("#upload, #json")) {
    // A file's fields are not yet those of the form.
    const option = byId("reading-options").querySelector(`[data-fields~="${CSS.escape(problem.field ?? "")}"]`);
    const rows = problem.errors?.map(({ detail }) => detail) ?? [];
    const message = rows.length > 1 ? "These rows cannot be read:" : problem.message;
    showError((control.id === "upload" && option) || control, message, [...(rows.length > 1 ? rows : []), ...(problem.warnings ?? [])]);
  } else {
    showError(inputFor(problem.code === "unstable" ? "arrival_rate" : problem.field) ?? control, inFormWords(problem.message));
  }
}

/**
 * Runs `task` with progress and a cancel button, and settles to whether it finished. A refusal with no field of its
 * own appears at `control`.
 */
export async function work(control, description, task) {
  const controller = new AbortController();
  const connection = { key: byId("key").value.trim(), signal: controller.signal, onProgress: showProgress };
  running.add(controller);
  awaitingKey = undefined;
  clearError();
  showProgress({ task: description });
  byId("cancel").hidden = byId("progress").hidden = false;
  try {
    await task((route, body, options = {}) => ask(route, body, options, connection), controller.signal);
    return true;
  } catch (error) {
    if (error.code === "unauthorised") awaitingKey = () => work(control, description, task);
    if (!controller.signal.aborted) showProblem(error, control);
    return false;
  } finally {
    running.delete(controller);
    if (!running.size) {
      if (document.activeElement === byId("cancel")) control.focus();
      byId("cancel").hidden = byId("progress").hidden = true;
      byId("status").textContent = controller.signal.reason === "cancelled" ? "Cancelled." : "";
    }
  }
}

export function stopWork(reason) {
  for (const controller of running) controller.abort(reason);
}

/** Repeats what was refused for want of a key. False if nothing was. */
export function retryWithKey() {
  return Boolean(awaitingKey?.());
}
