// Putting another system in the form, from files, an example or the JSON box, without losing what was typed.

import { hasColumn } from "./cells.js";
import { COLUMNS } from "./columns.js";
import { hasArrivalRate, nodesOf, poolField, stagesOf, withLoggedFieldsOnly } from "./documents.js";
import { byId, clearError, element, fillList, showError } from "./dom.js";
import { drawEditor, inputFor } from "./editor.js";
import { isSame, shareNodes, withEdits } from "./edits.js";
import { EXAMPLES } from "./examples.js";
import { configuredBalancer, configuredName, describeFiles, drawFiles, fileOf, hasFile, withFiles } from "./files.js";
import { showFit } from "./fits.js";
import { readShare } from "./quantities.js";
import { readFiles, readText } from "./reading.js";
import { change, redo, state, undo } from "./state.js";
import { fieldLabel, inFormWords } from "./wording.js";
import { stopWork, work } from "./work.js";

const MOST_EDITS_NAMED = 6;
const NO_FILES = { files: [], earlierFiles: [], unread: false };

let underWay; // The reading that is running. It settles to whether its system reached the form.

const holdsWork = () => !state.example || Boolean(state.draft) || !isSame(state.system, state.base);

export function drawForm() {
  clearError();
  byId("changes").replaceChildren();
  byId("example").value = state.example;
  drawFiles();
  drawEditor();
  showFit(state.notes.check);
  const { warnings = [] } = state.notes;
  // A warning about a system file names that file's fields; one about a fit names the form's.
  fillList(byId("reading-warnings"), state.notes.check ? warnings.map(inFormWords) : warnings);
}

function hideAnswers() {
  byId("answer").hidden = byId("plan").hidden = true;
}

/** Says what a change did to the user's work. `actions` maps each button's text to what it does. */
function announce(text, actions) {
  const buttons = Object.entries(actions).map(([title, action]) => {
    const button = element("button", { type: "button" }, title);
    button.addEventListener("click", action);
    return button;
  });
  byId("changes").replaceChildren(element("span", {}, text), ...buttons);
}

/** An action that returns to this state, whatever has been typed since. It can itself be undone. */
function returnTo(earlier) {
  const kept = structuredClone(earlier);
  return () => travel(() => change(() => Object.assign(state, structuredClone(kept))));
}

function likelyFormat(system) {
  const has = (field) => nodesOf(system).some((node) => node[field]);
  const stated = configuredBalancer() ?? poolField(system, "balancer", "");
  return stated || (has("model") ? "litellm" : has("address") || has("addresses") ? "nginx" : "");
}

function suggestionsFor(system) {
  // Repeating a POST can do harm, so a system that does not do it now never starts to unasked.
  const mayRepeat = poolField(system, "retry_posts", true) === "true";
  return { format: likelyFormat(system), name: configuredName(), "retry-posts": mayRepeat };
}

export function exampleState(example) {
  const system = EXAMPLES[example];
  return { example, system: structuredClone(system), base: structuredClone(system), suggested: suggestionsFor(system) };
}

/** Points at the first thing that the user must still type. */
function askForWhatIsLacking() {
  const has = (node, title) => hasColumn(node, COLUMNS.find((column) => column.title === title));
  const isEverDown = (node) => node.mttf ?? node.mtbf ?? (node.availability != null && ![1, 100].includes(readShare(node.availability)));
  const lacks = [
    ["service_time", (node) => !has(node, "Speed"), "Now give each node's speed and servers, or drop in an access log."],
    ["mttr", (node) => isEverDown(node) && !has(node, "MTTR") && !(has(node, "MTTF") && has(node, "Uptime")), "Now give each node's MTTR, as in 10min: long outages hurt more than short ones."],
  ];
  for (const [field, isLacking, message] of lacks) {
    for (const [stageIndex, { nodes = [] }] of stagesOf(state.system).entries()) {
      const [stage, index] = [state.system.stages ? `stages[${stageIndex}].` : "", nodes.findIndex(isLacking)];
      if (index >= 0) return showError(inputFor(`${stage}nodes[${index}].${field}`), message);
    }
  }
  if (!hasArrivalRate(state.system)) showError(byId("arrival-rate"), "Now give the arrival rate, as in 350/s or 200/min.");
}

function editsInWords(edits) {
  const inWords = ({ name, field, isRemoval }) =>
    field ? [fieldLabel(field), name].filter((part) => part != null).join(" of ") : `${isRemoval ? "removing" : "adding"} ${name}`;
  const all = [...new Set(edits.map(inWords))];
  const rest = all.length - MOST_EDITS_NAMED;
  return all.slice(0, MOST_EDITS_NAMED).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}

function announceEdits({ kept, lost }, fresh, bringBack) {
  const sentences = [
    kept.length && `Your edits were kept: ${editsInWords(kept)}.`,
    lost.length && `The files replaced your edits: ${editsInWords(lost)}.`,
  ].filter(Boolean);
  const dropEdits = () => {
    change(() => Object.assign(state, { system: structuredClone(fresh), base: structuredClone(fresh) }));
    drawForm();
  };
  if (!sentences.length) return;
  announce(sentences.join(" "), { ...(lost.length && { "Bring them back": bringBack }), ...(kept.length && { "Use the files' figures": dropEdits }) });
}

function announceReplacement(earlier, bringBack) {
  const content = new Blob([JSON.stringify(earlier)]);
  const keepNodes = () => setFiles(() => withFiles([{ name: "The form, as you edited it", content, kind: "system", isNew: true }]));
  announce("The files describe other nodes, so they replaced the system that was here.", {
    "Bring it back": bringBack,
    ...(hasFile("requests") && !hasFile("system") && { "Add the files to my nodes": keepNodes }),
  });
}

/** Edits are carried over if the files describe the same nodes. A new system file overrules those that it changes. */
function takeReading({ system: fresh, form, ...notes }, step, filesBefore) {
  const bringBack = returnTo({ ...state, ...filesBefore });
  const isNew = (kind) => Boolean(fileOf(kind)?.isNew);
  const [earlier, freshWins] = [state.system, isNew("system")];
  // What a new log cannot give came from files that are no longer here, and is kept as if it had been typed.
  const isRefitted = isNew("requests") && !hasFile("system") && !state.example;
  const base = isRefitted ? withLoggedFieldsOnly(state.base, { outages: hasFile("incidents") }) : state.base;
  const isRelated = [base, earlier].some((each) => shareNodes(each, fresh, { byPosition: !freshWins }));
  const heldWork = holdsWork();
  const keepsRate = !hasArrivalRate(fresh) && earlier.arrival_rate !== base.arrival_rate;
  const merged = isRelated && withEdits(base, earlier, fresh, { freshWins });
  change(() => {
    if (isNew("config")) delete state.settings.format;
    Object.assign(state, {
      system: merged ? merged.system : { ...structuredClone(fresh), ...(keepsRate && { arrival_rate: earlier.arrival_rate }) },
      // A reading of the form holds the edits already. Taking them out again keeps them known as edits.
      base: form ? withEdits(form, base, fresh).system : fresh,
      files: state.files.map((file) => ({ ...file, isNew: false })),
      notes: form ? { ...notes, check: state.notes.check } : notes,
      suggested: suggestionsFor(fresh),
      draft: merged ? state.draft : null,
      earlierFiles: form ? state.earlierFiles.filter((name) => state.files.every((file) => file.name !== name)) : [],
      example: "",
      unread: false,
    });
  }, step);
  hideAnswers();
  drawForm();
  if (merged) announceEdits(merged, fresh, bringBack);
  else if (heldWork) announceReplacement(earlier, bringBack);
  askForWhatIsLacking();
}

function track(reading) {
  const tracked = reading.finally(() => underWay === tracked && (underWay = undefined));
  underWay = tracked;
}

/** Changes the list of files to what `listed` gives, which may take a moment, and reads them. */
export function setFiles(listed = () => state.files) {
  const step = Symbol();
  const read = async () => {
    const files = await listed();
    const before = { files: state.files, unread: state.unread };
    stopWork();
    change(() => Object.assign(state, { files, unread: files.length > 0 }), step);
    clearError();
    await drawFiles();
    if (!files.length || state.files !== files) return false;
    hideAnswers();
    return work(byId("upload"), "Reading", async (ask) => takeReading(await readFiles(ask), step, before));
  };
  track(read());
}

export function addFiles(chosen) {
  if (chosen.length) setFiles(async () => withFiles(await describeFiles(chosen)));
}

/** Cells that were edited after the text was begun keep their edits, unless the text changes them too. */
export function applyJson() {
  const draft = state.draft ?? { text: byId("json").value, from: structuredClone(state.system) };
  const apply = async (ask) => {
    const { system: fresh, warnings } = await readText(draft.text, ask);
    const isRelated = shareNodes(draft.from, fresh);
    const { system } = isRelated ? withEdits(draft.from, state.system, fresh, { freshWins: true }) : { system: fresh };
    change(() => {
      if (state.draft?.text === draft.text) state.draft = null;
      // Another system has nothing to do with the files, and all of it is the user's own.
      if (!isRelated) Object.assign(state, NO_FILES, { base: {}, example: "", notes: { warnings } });
      Object.assign(state, { system, suggested: suggestionsFor(system) });
    });
    drawForm();
    askForWhatIsLacking();
  };
  const earlier = underWay;
  if (!earlier) stopWork();
  track(Promise.resolve(earlier).then(() => work(byId("json"), "Reading", apply)));
}

export function chooseExample(example) {
  const [heldWork, bringBack] = [holdsWork(), returnTo(state)];
  stopWork();
  change(() => {
    Object.assign(state, NO_FILES, { draft: null, notes: {}, columns: [] }, exampleState(example));
    delete state.settings.format;
  });
  hideAnswers();
  drawForm();
  if (heldWork) announce("The example replaced the system that was here.", { "Bring it back": bringBack });
}

function travel(move) {
  stopWork();
  move();
  drawForm();
}

export const goBack = () => travel(undo);
export const goForward = () => travel(redo);

async function settled() {
  let isRead = true;
  while (underWay) isRead = await underWay;
  return isRead;
}

/** Waits until the form holds all that the user has given. False, with the reason on show, if it cannot. */
export async function formIsCurrent() {
  if (!(await settled())) return false;
  if (state.unread) {
    showError(byId("upload"), "These files have not been read into the form, so an answer would not be about them. Read them again, or remove them.");
    return false;
  }
  if (state.draft) applyJson();
  return settled();
}
