// The balancer's configuration, or the changes to the user's own, with copying and saving.

import { byId, element, fillList } from "./dom.js";
import { BALANCERS } from "./format.js";
import { warningsOnPage } from "./wording.js";

const LINE_KINDS = { "+": "added", "-": "removed", "@": "position" };
const NOTES = {
  block: "Merge this into your own configuration: it has no TLS, keys or other settings of yours.",
  diff: "Only these lines change. The edited file holds your own settings and keys; neither the service nor this page keeps it.",
  unchanged: "Your configuration needs no change.",
  unedited: "Your file could not be edited safely. The warnings say why, and give the weights to set.",
};

let offered; // The edited file's name, and its content.

/** The text in the file's own encoding. Browsers write only UTF-8, so one of single bytes is inverted from its decoder. */
function encoded(text, encoding) {
  if (!encoding) return new TextEncoder().encode(text);
  try {
    const decoder = new TextDecoder(encoding);
    const byteOf = new Map(Array.from({ length: 256 }, (_, byte) => [decoder.decode(Uint8Array.of(byte)), byte]));
    const bytes = [...text].map((letter) => byteOf.get(letter));
    return bytes.includes(undefined) ? undefined : Uint8Array.from(bytes);
  } catch {
    return undefined; // The browser does not know the encoding.
  }
}

/** The first two lines name the file. */
const diffLine = (line, index) => element("span", { class: index < 2 ? "position" : (LINE_KINDS[line[0]] ?? "") }, line);

/** With no `format`, nothing is shown. `edited` is the user's file, if the answer was asked to edit it. */
export function showConfiguration(format, { configuration = "", diff, encoding, warnings = [] } = {}, edited) {
  const shown = new Set([...byId("warnings").children].map((item) => item.textContent));
  const kind = !edited ? "block" : diff == null ? "unedited" : diff ? "diff" : "unchanged";
  for (const button of byId("formats").children) button.setAttribute("aria-pressed", button.value === format);
  offered = kind === "diff" ? { name: edited.name, bytes: encoded(configuration, encoding), text: configuration } : undefined;
  const hasText = kind === "block" || kind === "diff";
  byId("exported").hidden = !configuration;
  byId("configuration").replaceChildren(...(offered ? diff.split(/(?<=\n)/).map(diffLine) : hasText ? [configuration] : []));
  byId("configuration").hidden = byId("copy").hidden = !hasText;
  byId("copy").textContent = offered ? "Copy the diff" : "Copy";
  byId("download").hidden = !offered;
  byId("copied").textContent = "";
  byId("configuration-note").textContent = NOTES[kind] + (offered && !offered.bytes ? ` It is saved as UTF-8; yours is ${encoding}.` : "");
  fillList(byId("export-warnings"), warningsOnPage(warnings).filter((warning) => !shown.has(warning)));
}

async function copy() {
  const box = byId("configuration");
  getSelection().selectAllChildren(box);
  // The clipboard interface exists only over HTTPS and on localhost.
  const copied = await navigator.clipboard?.writeText(box.textContent).then(() => true, () => false);
  byId("copied").textContent = copied || document.execCommand("copy") ? "Copied." : "Selected: press Ctrl+C.";
}

function download() {
  const href = URL.createObjectURL(new Blob([offered.bytes ?? offered.text], { type: "application/octet-stream" }));
  element("a", { href, download: offered.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function startConfiguration(onChoice) {
  for (const [value, name] of Object.entries(BALANCERS)) {
    const button = element("button", { type: "button", value }, name);
    button.addEventListener("click", () => onChoice(button));
    byId("formats").append(button);
  }
  byId("copy").addEventListener("click", copy);
  byId("download").addEventListener("click", download);
}
