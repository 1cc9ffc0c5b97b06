// The files that the user has dropped in, what each is taken for, and the options for reading them.

import { serviceUrl } from "./api.js";
import { byId, element } from "./dom.js";

const KINDS = {
  system: "System or nodes",
  requests: "Request log",
  config: "Configuration",
  incidents: "Incident log",
};
const SYSTEM_OPTIONS = ["sheet", "time_unit", "encoding"];
const HEAD_BYTES = 2 ** 17;

// A first guess, which the user sees and can change. The first pattern that matches decides.
const CONFIGURATIONS = {
  nginx: /(^|[;{}])\s*upstream\s+\S+\s*\{/m,
  haproxy: /^\s*(backend|listen)\s+\S+[^;{]*$[^]*^\s*server(-template)?\s/m,
  envoy: /\b(static_resources|load_assignment|lb_endpoints)["']?\s*:/,
  litellm: /\bmodel_list["']?\s*:/,
};
const POOL_NAMES = {
  nginx: /(?:^|[;{}])\s*upstream\s+([\w.-]+)\s*\{/gm,
  haproxy: /^\s*(?:backend|listen)\s+([\w.-]+)/gm,
  envoy: /\bcluster_name["']?\s*:\s*["']?([\w.-]+)/g,
  litellm: /^[^#\n]*?\bmodel_name["']?\s*:\s*["']?([\w./:-]+)/gm,
};
const DATED = /\d{4}-\d\d-\d\d|\d\d?[/.-]\w{1,3}[/.-]\d{4}|\b1\d{9}/;
const ABOUT_NODES = /mt[tb][fr]|availability|uptime|servers|workers|cycle|service.rate/i;
const ABOUT_REQUESTS = /latency|request|response|upstream|token|exec|elapsed|path|method|ur[il]/i;
const ABOUT_OUTAGES = /incident|outage|down|resolved|closed?\b|\bend|_end|\bstate|event|"matrix"/i;

function guessKind(head) {
  // What names the columns: a table's first line, or JSON's first record.
  const [header] = head.trimStart().split(/^\s*[[{]/.test(head) ? "}" : "\n", 1);
  if (head.startsWith("\x1f")) return "requests"; // gzip
  if (/^\s*["']?(nodes|stages)["']?\s*:|^\{.*"(nodes|stages)"\s*:/m.test(head)) return "system";
  if (head.startsWith("PK") || head.includes("\0")) return "system"; // A workbook.
  if (Object.values(CONFIGURATIONS).some((pattern) => pattern.test(head))) return "config";
  if (/"[A-Z]{3,7} \S+ HTTP\//.test(head)) return "requests";
  if (/"(incidents|resultType)"\s*:/.test(head)) return "incidents";
  if (ABOUT_NODES.test(header)) return "system";
  if (!DATED.test(head)) return /start/i.test(header) && ABOUT_OUTAGES.test(header) ? "incidents" : "system";
  if (ABOUT_REQUESTS.test(header)) return "requests";
  return ABOUT_OUTAGES.test(head.slice(0, 2000)) ? "incidents" : "requests";
}

let files = [];
let notify;
let parameters; // Those of /v1/read, from the OpenAPI document.

export const hasFile = (kind) => files.some((file) => file.kind === kind);

export const configuredBalancer = () => files.find((file) => file.kind === "config")?.balancer;

/** What the configuration calls its pool, so that the new one can take its place. "" if that is unclear. */
export function configuredName() {
  const { names = [] } = files.find((file) => file.kind === "config") ?? {};
  return (hasFile("config") && byId("config-name")?.value.trim()) || (names.length === 1 ? names[0] : "");
}

export function filesAsForm(leftOut) {
  const form = new FormData();
  for (const { kind, content } of files) if (kind !== leftOut) form.append(kind, content, kind);
  return form;
}

/** What is typed under "How to read the files". The options of `main`, a kind of file, go by their plain names. */
export function readingOptions(main, leftOut) {
  const inputs = [...byId("reading-options").querySelectorAll("input")];
  const typed = inputs.filter(({ value, dataset }) => value.trim() && hasFile(dataset.kind) && dataset.kind !== leftOut);
  const nameOf = ({ kind, option }) => (kind === main ? option : `${kind}_${option}`);
  return Object.fromEntries(typed.map(({ dataset, value }) => [nameOf(dataset), value.trim()]));
}

function optionField(kind, option, description) {
  const id = `${kind}-${option}`;
  const attributes = { id, "data-kind": kind, "data-option": option, "data-fields": `${option} ${kind}_${option}` };
  const input = byId(id) ?? element("input", { ...attributes, autocomplete: "off" });
  const label = element("label", { for: id }, `${KINDS[kind]}: ${option}`);
  return element("div", {}, label, input, element("small", {}, description.replace(/^Of the part \S+ /, "")));
}

async function drawOptions() {
  parameters ??= await fetch(serviceUrl("openapi.json"))
    .then(async (response) => (await response.json()).paths["/v1/read"].post.parameters)
    .catch(() => undefined);
  const fields = new Map();
  for (const { name, description, "x-part": kind = "system" } of parameters ?? []) {
    const option = name.replace(`${kind}_`, "");
    if (hasFile(kind) && (kind !== "system" || SYSTEM_OPTIONS.includes(name))) {
      fields.set(`${kind} ${option}`, [kind, option, description]);
    }
  }
  byId("reading-options").replaceChildren(...[...fields.values()].map((field) => optionField(...field)));
  byId("reading").hidden = !fields.size;
}

function fileRow(file) {
  const kinds = Object.entries(KINDS).map(([kind, title]) => new Option(title, kind, false, kind === file.kind));
  const choice = element("select", { "aria-label": `What ${file.name} is` }, ...kinds);
  choice.addEventListener("change", () => {
    file.kind = choice.value;
    drawOptions().then(notify);
  });
  const remove = element("button", { type: "button", class: "remove", "aria-label": `Remove ${file.name}` }, "×");
  remove.addEventListener("click", () => replaceFiles(files.filter((other) => other !== file)).then(notify));
  return element("li", {}, element("span", {}, file.name), choice, remove);
}

export async function replaceFiles(others) {
  files = others;
  byId("files").replaceChildren(...files.map(fileRow));
  if (files.length) await drawOptions();
  else byId("reading").hidden = true;
}

async function described(content) {
  const head = await content.slice(0, HEAD_BYTES).text().catch(() => "");
  const balancer = Object.keys(CONFIGURATIONS).find((name) => CONFIGURATIONS[name].test(head));
  const names = balancer && [...new Set([...head.matchAll(POOL_NAMES[balancer])].map(([, name]) => name))];
  return { name: content.name, content, kind: guessKind(head), balancer, names };
}

/** Each takes the place of an earlier file of its kind. `edited` is the form's system, if the user has changed it. */
export async function addFiles(chosen, edited) {
  const added = await Promise.all([...chosen].map(described));
  if (edited && !added.some(({ kind }) => kind === "system")) {
    added.unshift({ name: "The form, as you edited it", content: new Blob([JSON.stringify(edited)]), kind: "system" });
  }
  const replaced = added.map(({ kind }) => kind);
  for (const input of byId("reading-options").querySelectorAll("input")) {
    if (replaced.includes(input.dataset.kind)) input.value = "";
  }
  await replaceFiles([...files.filter(({ kind }) => !replaced.includes(kind)), ...added]);
  notify();
}

export function startFiles(onChange) {
  notify = () => files.length && onChange();
}
