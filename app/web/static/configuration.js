// The balancer's configuration, and copying it.

import { byId, element, fillList } from "./dom.js";
import { BALANCERS } from "./format.js";

/** With no `format`, nothing is shown. Warnings that the answer already has are not repeated. */
export function showConfiguration(format, { configuration = "", warnings = [] } = {}) {
  const shown = new Set([...byId("warnings").children].map((item) => item.textContent));
  for (const button of byId("formats").children) button.setAttribute("aria-pressed", button.value === format);
  byId("exported").hidden = !configuration;
  byId("configuration").textContent = configuration;
  byId("copied").textContent = "";
  fillList(byId("export-warnings"), warnings.filter((warning) => !shown.has(warning)));
}

async function copy() {
  const box = byId("configuration");
  getSelection().selectAllChildren(box);
  // The clipboard interface exists only over HTTPS and on localhost.
  const copied = await navigator.clipboard?.writeText(box.textContent).then(() => true, () => false);
  byId("copied").textContent = copied || document.execCommand("copy") ? "Copied." : "Selected: press Ctrl+C.";
}

export function startConfiguration(onChoice) {
  for (const [value, name] of Object.entries(BALANCERS)) {
    const button = element("button", { type: "button", value }, name);
    button.addEventListener("click", () => onChoice(button));
    byId("formats").append(button);
  }
  byId("copy").addEventListener("click", copy);
}
