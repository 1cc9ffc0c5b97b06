// The page's one state, its undo history, and the copy that the browser keeps.

const STORAGE_KEY = "apportion-form-1";
const MOST_STEPS = 50;
const MOST_STORED_STEPS = 3;
const SAVE_DELAY_MS = 300;

export const state = {
  /** The system document that the form shows and edits. */
  system: {},
  /** The document as the files or the example gave it. Where `system` differs, the user has edited it. */
  base: {},
  /** The name of the example that `base` is, if it is one. */
  example: "",
  /** Text in the JSON box that is not applied yet, and the system that it started `from`. */
  draft: null,
  /** Optional columns that the user has added, by title. */
  columns: [],
  /** The options that the user has set, and those that the files suggest, by their controls' ids. */
  settings: {},
  suggested: {},
  /** What the last reading gave beside the system: `warnings`, and a fit's `check`. */
  notes: {},
  files: [],
  /** Whether `files` have changed since they were last read into the form. */
  unread: false,
  /** The names of files that were read before the page was reloaded. */
  earlierFiles: [],
};

let past = [];
let future = [];
let lastStep;
let saveTimer;
let notify;

export const canUndo = () => past.length > 0;
export const canRedo = () => future.length > 0;

/** Changes the state. Successive changes with the same `step`, such as the keys typed in a cell, are undone as one. */
export function change(mutate, step = Symbol()) {
  if (step !== lastStep) past = [...past.slice(1 - MOST_STEPS), structuredClone(state)];
  [lastStep, future] = [step, []];
  mutate();
  changed();
}

function move(from, to) {
  if (!from.length) return;
  to.push(structuredClone(state));
  Object.assign(state, from.pop());
  lastStep = undefined;
  changed();
}

export const undo = () => move(past, future);
export const redo = () => move(future, past);

function changed() {
  clearTimeout(saveTimer);
  saveTimer = setTimeout(save, SAVE_DELAY_MS);
  notify.onChange();
}

/** A configuration may hold keys, so no file is stored, nor a warning about one, nor one pasted as JSON. */
function storable({ files, unread, earlierFiles, notes, draft, ...rest }) {
  const warnings = notes.warnings?.filter((warning) => !warning.startsWith("Configuration:"));
  return {
    ...rest,
    notes: { ...notes, warnings },
    draft: draft && notify.isSystemText(draft.text) ? draft : null,
    earlierFiles: [...earlierFiles, ...files.filter((file) => !file.isNew).map(({ name }) => name)],
  };
}

// A tab's own copy comes first, so that two tabs keep a system each. A new tab opens the latest.
const STORAGES = ["sessionStorage", "localStorage"];

/** Stores the first of `texts` that fits. If none does, the older copy goes too, as it would mislead. */
function store(storage, texts) {
  for (const text of texts) {
    try {
      window[storage].removeItem(STORAGE_KEY);
      window[storage].setItem(STORAGE_KEY, text);
      return true;
    } catch {
      // The storage is full or turned off.
    }
  }
  return false;
}

function save() {
  if (saveTimer === undefined) return;
  clearTimeout(saveTimer);
  saveTimer = undefined;
  const steps = [...past.slice(-MOST_STORED_STEPS), state].map(storable);
  const texts = [steps, steps.slice(-1)].map((each) => JSON.stringify(each));
  notify.onSave(STORAGES.map((storage) => store(storage, texts)).includes(true));
}

function storedSteps(storage) {
  try {
    const steps = JSON.parse(window[storage].getItem(STORAGE_KEY));
    return steps.length && steps.every((step) => step.system && step.base) ? steps : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Takes up the stored state, or else `first`. `listeners` has `onChange`, `onSave`, which is told whether the
 * browser kept the state, and `isSystemText`, which says whether a draft may be stored.
 */
export function startState(first, listeners) {
  notify = listeners;
  const steps = STORAGES.map(storedSteps).find(Boolean) ?? [first];
  past = steps.map((step) => ({ ...structuredClone(state), ...step }));
  Object.assign(state, past.pop());
  addEventListener("pagehide", save);
  document.addEventListener("visibilitychange", save);
}
