// The files that the user has dropped in, what each is taken for, and the options for reading them.

import { serviceUrl } from "./api.js";
import { byId, element } from "./dom.js";
import { state } from "./state.js";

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
  gateway: /\bkind["']?\s*:\s*["']?HTTPRoute\b/,
  traefik: /\bservices\b[^]*?\b(loadBalancer|weighted)["']?\s*[:.\]]/,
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
// Fields of Traefik's and LiteLLM's logs and of token traces; those of status pages and monitors; a bare probe.
const REQUEST_FIELDS = /\b(DownstreamStatus|OriginDuration|request_id|(input|prompt)_length)\b/;
const MONITOR_FIELDS = /"(incidents|resultType|dailyMinutesDown|heartbeatList|monitor_id)"\s*:|"results"\s*:\s*\[[^\]]*"success"/;
const PROBE = /^[\d\s:TZ.+-]{10,},\s*(success|failed|up|down)\s*$/i;
const SYSTEM = /^\s*["']?(nodes|stages)["']?\s*:|^\s*\{.*"(nodes|stages)"\s*:/m;

const balancerOf = (text) => Object.keys(CONFIGURATIONS).find((name) => CONFIGURATIONS[name].test(text));

/** Whether the text is a system file and nothing like a configuration, which may hold keys. */
export const isSystemText = (text) => SYSTEM.test(text) && !balancerOf(text);

function guessKind(head) {
  // What names the columns: a table's first line, or JSON's first record.
  const [header] = head.trimStart().split(/^\s*[[{]/.test(head) ? "}" : "\n", 1);
  if (head.startsWith("\x1f")) return "requests"; // gzip
  if (SYSTEM.test(head)) return "system";
  if (head.startsWith("PK") || head.includes("\0")) return "system"; // A workbook.
  if (balancerOf(head)) return "config";
  if (/"[A-Z]{3,7} \S+ HTTP\//.test(head)) return "requests";
  if (REQUEST_FIELDS.test(header)) return "requests";
  if (MONITOR_FIELDS.test(head) || PROBE.test(header)) return "incidents";
  if (ABOUT_NODES.test(header)) return "system";
  if (!DATED.test(head)) return /start/i.test(header) && ABOUT_OUTAGES.test(header) ? "incidents" : "system";
  if (ABOUT_REQUESTS.test(header)) return "requests";
  return ABOUT_OUTAGES.test(head.slice(0, 2000)) ? "incidents" : "requests";
}

let notify;
let parameters; // Those of /v1/read, from the OpenAPI document.

export const fileOf = (kind) => state.files.find((file) => file.kind === kind);

export const hasFile = (kind) => fileOf(kind) !== undefined;

export const configuredBalancer = () => fileOf("config")?.balancer;

/** What the configuration calls its pool, so that the new one can take its place. "" if that is unclear. */
export function configuredName() {
  const { names = [] } = fileOf("config") ?? {};
  return (hasFile("config") && byId("config-name")?.value.trim()) || (names.length === 1 ? names[0] : "");
}

/** The system `main`, if given, goes as the system file. */
export function filesAsForm({ main, leftOut, files = state.files } = {}) {
  const form = new FormData();
  if (main) form.append("system", new Blob([JSON.stringify(main)]), "system");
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
  byId("reading").hidden = !state.files.length;
}

function fileRow(file) {
  const kinds = Object.entries(KINDS).map(([kind, title]) => new Option(title, kind, false, kind === file.kind));
  const choice = element("select", { "aria-label": `What ${file.name} is` }, ...kinds);
  const index = state.files.indexOf(file);
  choice.addEventListener("change", () => notify(() => state.files.with(index, { ...file, kind: choice.value, isNew: true })));
  const remove = element("button", { type: "button", class: "remove", "aria-label": `Remove ${file.name}` }, "×");
  remove.addEventListener("click", () => notify(() => state.files.toSpliced(index, 1)));
  return element("li", {}, element("span", {}, file.name), choice, remove);
}

export async function drawFiles() {
  const { files, earlierFiles } = state;
  byId("files").replaceChildren(...files.map(fileRow));
  byId("earlier-files").textContent = earlierFiles.length
    ? `The form was read from ${earlierFiles.join(", ")}. The browser keeps the form but no file: add a configuration again to have it edited.`
    : "";
  if (files.length) await drawOptions();
  else byId("reading").hidden = true;
}

async function describeFile(content) {
  const head = await content.slice(0, HEAD_BYTES).text().catch(() => "");
  const balancer = balancerOf(head);
  const names = POOL_NAMES[balancer] && [...new Set([...head.matchAll(POOL_NAMES[balancer])].map(([, name]) => name))];
  return { name: content.name, content, kind: guessKind(head), balancer, names, isNew: true };
}

export const describeFiles = (chosen) => Promise.all(chosen.map(describeFile));

/** The files with those `added`. Each takes the place of an earlier file of its kind, and clears that file's options. */
export function withFiles(added) {
  const replaced = added.map(({ kind }) => kind);
  for (const input of byId("reading-options").querySelectorAll("input")) {
    if (replaced.includes(input.dataset.kind)) input.value = "";
  }
  return [...state.files.filter(({ kind }) => !replaced.includes(kind)), ...added];
}

/** `onChange` is given a function that lists the files as they now are. */
export function startFiles(onChange) {
  notify = onChange;
}
