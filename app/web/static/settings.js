// The form's options: what the user has set, else what the files suggest, else the default.

import { byId, element } from "./dom.js";
import { BALANCERS, number } from "./format.js";
import { isPlain, readShare } from "./quantities.js";
import { change, state } from "./state.js";

const defaults = {};

const controls = () => document.querySelectorAll("[data-setting]");
const valueIn = (control) => (control.type === "checkbox" ? control.checked : control.value);

export const setting = (id) => state.settings[id] ?? state.suggested[id] ?? defaults[id];

/** Undefined if the control is empty. */
export const typedSetting = (id) => setting(id).trim() || undefined;

/** A factor on the traffic, from "1.25", "1.25x" or a rise of "25%". Other text is left for the service to refuse. */
export function surgeFactor() {
  const text = typedSetting("surge")?.replace(/^[x×]\s*|\s*[x×]$/i, "");
  if (!text?.endsWith("%") || Number.isNaN(readShare(text))) return text;
  return String(Number((1 + readShare(text)).toPrecision(12)));
}

/** A share such as "50%" as a plain number. */
export function shareSetting(id) {
  const text = typedSetting(id);
  return text && !Number.isNaN(readShare(text)) ? String(readShare(text)) : text;
}

export function drawSettings() {
  for (const control of controls()) {
    const value = setting(control.id);
    if (valueIn(control) !== value) control[control.type === "checkbox" ? "checked" : "value"] = value;
  }
  const surge = surgeFactor();
  byId("surge-meaning").textContent = isPlain(surge) ? `${number(Number(surge), 4)} times the traffic` : "if empty, 25% for advice and none for a fleet";
}

export function startSettings() {
  const balancers = Object.entries(BALANCERS).map(([value, name]) => new Option(name, value));
  byId("format").append(...balancers, element("option", { value: "", selected: "" }, "Another, or none"));
  for (const control of controls()) {
    defaults[control.id] = control.type === "checkbox" ? control.defaultChecked : (control.querySelector("[selected]")?.value ?? "");
    control.addEventListener("input", () => change(() => (state.settings[control.id] = valueIn(control)), control));
  }
}
