// One input that edits one column of a node, with a caption that says how its text is understood.

import { asTyped, setValue, valueOf } from "./columns.js";
import { isPlain, unitIn } from "./quantities.js";
import { change, state } from "./state.js";

export const timeUnit = () => state.system.time_unit ?? "s";

const heldField = (part, { fields }) => Object.keys(fields).find((field) => valueOf(part, field) != null);

export const hasColumn = (part, column) => heldField(part, column) !== undefined;

/** How the part's value in this column is to `show`, or to `explain`. */
function written(part, column, way) {
  const field = heldField(part, column);
  return field ? column.fields[field][way](valueOf(part, field), timeUnit()) : "";
}

/** Shows the part's value in `input` and has typing change it. `neighbours` lend their unit to an empty cell. */
export function bindCell(input, caption, part, column, neighbours = []) {
  const names = Object.keys(column.fields);
  let [step, unit] = [Symbol(), ""];
  const explain = () => {
    caption.textContent = written(part, column, "explain");
    input.setAttribute("aria-description", caption.textContent);
  };
  const typed = () => {
    const text = input.value.trim();
    return isPlain(text) ? text + unit : text;
  };
  input.value = written(part, column, "show");
  explain();
  // The unit is taken before the typing starts: deleting "20ms" key by key passes through "20m".
  input.onfocus = () => {
    const units = column.hasUnit ? [part, ...neighbours].map((each) => unitIn(written(each, column, "show"))) : [];
    [step, unit] = [Symbol(), units.find(Boolean) ?? ""];
  };
  input.oninput = () => {
    const text = typed();
    const fields = text ? (column.parse?.(text) ?? { [names[0]]: asTyped(text) }) : {};
    change(() => names.forEach((name) => setValue(part, name, fields[name])), step);
    explain();
  };
  input.onchange = () => (input.value = typed());
}
