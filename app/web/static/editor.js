// The form edits one system document in place, so whatever it does not show is kept as it came.

import { byId, element } from "./dom.js";
import { duration, number } from "./format.js";

const asTyped = (text) => (Number.isFinite(Number(text)) ? Number(text) : text);
const asText = (value) => (typeof value === "number" ? number(value, 6) : String(value ?? ""));
const asRate = (value) => (typeof value === "number" ? `${asText(value)}/${timeUnit()}` : asText(value));
const asTime = (value) => (typeof value === "number" ? duration(value, timeUnit(), 5) : asText(value));
const asMeanTime = (rate) => (rate ? asTime(1 / rate) : "");
const isTime = (text) => /\d\s*[a-zµμ]+$/i.test(text) && !/\/|per|ps$|pm$|hz$/i.test(text);

// `fields` maps each spelling of a column to how it is shown. What is typed goes to the first, or `choose`s.
const COLUMNS = [
  { title: "Name", fields: { name: asText }, parse: String },
  {
    title: "Speed",
    fields: { service_rate: asRate, service_time: asTime },
    choose: (text) => (isTime(text) ? "service_time" : "service_rate"),
  },
  { title: "MTTF", fields: { mttf: asTime, failure_rate: asMeanTime }, placeholder: "never fails" },
  { title: "MTTR", fields: { mttr: asTime, repair_rate: asMeanTime } },
  { title: "Servers", fields: { servers: asText }, placeholder: "1" },
  { title: "Weight now", fields: { weight: asText } },
  { title: "Address", fields: { address: asText }, parse: String, placeholder: "host:port" },
];
const SHOWN = new Set(COLUMNS.flatMap((column) => Object.keys(column.fields)));

let system;
let notify;

const timeUnit = () => system.time_unit ?? "s";

export const stagesOf = (described) => described.stages ?? [described];

export const currentSystem = () => structuredClone(system);

function changed() {
  if (byId("whole").open) byId("json").value = JSON.stringify(system, null, 2);
  notify();
}

function cell(node, place, { title, fields, choose, parse = asTyped, placeholder = "" }) {
  const names = Object.keys(fields);
  const paths = names.map((name) => `${place}.${name}`).join(" ");
  const input = element("input", { "data-fields": paths, placeholder, autocomplete: "off", spellcheck: "false" });
  const given = names.find((name) => name in node);
  input.value = given ? fields[given](node[given]) : "";
  input.addEventListener("input", () => {
    const text = input.value.trim();
    for (const name of names) delete node[name];
    if (text) node[choose?.(text) ?? names[0]] = parse(text);
    changed();
  });
  return element("label", {}, element("span", {}, title), input);
}

function nodeRow(stage, stageIndex, index) {
  const node = stage.nodes[index];
  const place = `${system.stages ? `stages[${stageIndex}].` : ""}nodes[${index}]`;
  const remove = element("button", { type: "button", "aria-label": `Remove node ${index + 1}` }, "×");
  remove.addEventListener("click", () => {
    stage.nodes.splice(index, 1);
    redraw();
    byId(`add-${stageIndex}`).focus();
  });
  const others = Object.entries(node).filter(([name]) => !SHOWN.has(name));
  return element(
    "div",
    { class: "node", role: "group", "aria-label": `Node ${index + 1}`, "data-place": place },
    ...COLUMNS.map((column) => cell(node, place, column)),
    remove,
    element("small", {}, others.map(([name, value]) => `${name} ${asText(value)}`).join(" · ")),
  );
}

function stageBlock(stage, stageIndex) {
  const add = element("button", { type: "button", id: `add-${stageIndex}` }, "Add a node");
  add.addEventListener("click", () => {
    stage.nodes.push({});
    redraw();
    byId(`add-${stageIndex}`).previousSibling.lastChild.querySelector("input").focus();
  });
  const rows = stage.nodes.map((_, index) => nodeRow(stage, stageIndex, index));
  const title = system.stages ? [element("h3", {}, `Stage ${stage.name ?? stageIndex + 1}`)] : [];
  return element("div", {}, ...title, element("div", { class: "nodes" }, ...rows), add);
}

function redraw() {
  const strategies = new Set(stagesOf(system).map((stage) => stage.strategy ?? system.strategy ?? "selective"));
  byId("strategy").value = strategies.size === 1 ? [...strategies][0] : "";
  byId("arrival-rate").value = asRate(system.arrival_rate);
  byId("time-unit").textContent = timeUnit() === "s" ? "seconds" : timeUnit();
  byId("stages").replaceChildren(...stagesOf(system).map(stageBlock));
  changed();
}

export function loadSystem(described) {
  system = structuredClone(described);
  redraw();
}

/** The input for a problem's `field`; failing that the first of its node; failing that nothing. */
export function inputFor(field = "") {
  const place = field.match(/^.*nodes\[\d+\]/)?.[0] ?? "";
  return (
    document.querySelector(`[data-fields~="${CSS.escape(field)}"]`) ??
    document.querySelector(`[data-place="${CSS.escape(place)}"] input`)
  );
}

export function startEditor(onChange) {
  notify = onChange;
  byId("arrival-rate").addEventListener("input", ({ target }) => {
    system.arrival_rate = target.value.trim() ? asTyped(target.value.trim()) : undefined;
    changed();
  });
  byId("strategy").addEventListener("change", ({ target }) => {
    for (const stage of stagesOf(system)) {
      stage.strategy = target.value;
      delete stage.routing_table;
    }
    changed();
  });
  byId("whole").addEventListener("toggle", () => (byId("json").value = JSON.stringify(system, null, 2)));
}
