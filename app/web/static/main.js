// Connects the page's controls to its state and to the service.

import { startConfiguration } from "./configuration.js";
import { byId } from "./dom.js";
import { drawJson, startEditor } from "./editor.js";
import { EXAMPLES } from "./examples.js";
import { isSystemText, startFiles } from "./files.js";
import { addFiles, applyJson, chooseExample, drawForm, exampleState, goBack, goForward, setFiles } from "./loading.js";
import { configureFor, drawCurve, findCheapest, findFixes, findHeadroom, markIfStale, solve } from "./questions.js";
import { drawSettings, startSettings } from "./settings.js";
import { canRedo, canUndo, startState } from "./state.js";
import { retryWithKey, stopWork, work } from "./work.js";

const on = (id, event, listener) => byId(id).addEventListener(event, listener);

function onChange() {
  byId("undo").disabled = !canUndo();
  byId("redo").disabled = !canRedo();
  drawSettings();
  drawJson();
  markIfStale();
}

on("question", "submit", (event) => {
  event.preventDefault();
  const typing = document.activeElement;
  if (typing === byId("key") && retryWithKey()) return;
  if (typing === byId("target")) findHeadroom();
  else if (typing.matches("#reading input")) setFiles();
  else solve("recommend");
});
on("optimise", "click", () => solve("optimise"));
on("headroom", "click", findHeadroom);
on("cheapest", "click", findCheapest);
on("fixes", "click", findFixes);
on("draw", "click", () => work(byId("draw"), "Drawing", drawCurve));
on("cancel", "click", () => stopWork("cancelled"));
on("undo", "click", goBack);
on("redo", "click", goForward);
on("upload", "click", () => byId("file").click());
on("file", "change", ({ target }) => {
  addFiles([...target.files]);
  target.value = "";
});
on("reread", "click", () => setFiles());
on("apply", "click", applyJson);
on("example", "change", ({ target }) => target.value && chooseExample(target.value));

// A file dropped anywhere is taken: the browser would otherwise leave the page to show it.
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    byId("drop").classList.toggle("over", name === "dragover");
    if (name === "drop") addFiles([...event.dataTransfer.files]);
  });
}

byId("example").append(...Object.keys(EXAMPLES).map((name) => new Option(name)));
startState(exampleState(Object.keys(EXAMPLES)[0]), { onChange, isSystemText, onSave: (isKept) => (byId("unkept").hidden = isKept) });
startSettings();
startEditor();
startFiles(setFiles);
startConfiguration(configureFor);
drawForm();
onChange();
