// The form edits one system document in place, so whatever it does not show is kept as it came.

import { asRate, asText, asTyped, COLUMNS } from "./columns.js";
import { nodesOf, poolField, stagesOf } from "./documents.js";
import { byId, element } from "./dom.js";
import { RULES } from "./format.js";

const IN_COLUMNS = COLUMNS.flatMap((column) => Object.keys(column.fields));
const IN_CONTROLS = ["arrival_rate", "time_unit", "nodes", "stages", "strategy", "dispatch", "name"];

let system;
let loadedNodes; // As JSON, to tell whether the user has changed them.
let notify;

const timeUnit = () => system.time_unit ?? "s";

export const currentSystem = () => structuredClone(system);

/** The system, if the user has changed its nodes since it was loaded. */
export const editedSystem = () => (JSON.stringify(nodesOf(system)) === loadedNodes ? undefined : currentSystem());

/** The fields that have no place of their own, in a line. */
function otherFields(part, placed) {
  const others = Object.entries(part).filter(([name, value]) => !placed.includes(name) && value != null);
  return others.map(([name, value]) => `${name} ${asText(value)}`).join(" · ");
}

function changed() {
  if (byId("whole").open) byId("json").value = JSON.stringify(system, null, 2);
  notify();
}

function cell(node, place, { title, fields, parse, width = "", placeholder = "" }) {
  const names = Object.keys(fields);
  const paths = names.map((name) => `${place}.${name}`).join(" ");
  const input = element("input", { "data-fields": paths, placeholder, autocomplete: "off", spellcheck: "false" });
  const given = names.find((name) => node[name] != null);
  input.value = given ? fields[given](node[given], timeUnit()) : "";
  input.addEventListener("input", () => {
    const text = input.value.trim();
    for (const name of names) delete node[name];
    if (text) Object.assign(node, parse?.(text) ?? { [names[0]]: asTyped(text) });
    changed();
  });
  return element("label", { class: width }, element("span", {}, title), input);
}

/** An input cannot wrap, so each column is as wide as its longest text, and on a phone the cells wrap instead. */
function fitColumns(rows) {
  const cells = rows.map((row) => [...row.querySelectorAll("label")]);
  cells[0]?.forEach((_, column) => {
    const longest = Math.max(...cells.map((row) => row[column].lastChild.value.length));
    for (const row of cells) row[column].style.setProperty("--longest", longest);
  });
}

function nodeRow(stage, stageIndex, index, columns) {
  const node = stage.nodes[index];
  const place = `${system.stages ? `stages[${stageIndex}].` : ""}nodes[${index}]`;
  const remove = element("button", { type: "button", class: "remove", "aria-label": `Remove node ${index + 1}` }, "×");
  remove.addEventListener("click", () => {
    stage.nodes.splice(index, 1);
    redraw();
    byId(`add-${stageIndex}`).focus();
  });
  return element(
    "div",
    { class: "node", role: "group", "aria-label": `Node ${index + 1}`, "data-place": place },
    element("div", {}, ...columns.map((column) => cell(node, place, column))),
    remove,
    element("small", {}, otherFields(node, IN_COLUMNS)),
  );
}

function stageBlock(stage, stageIndex) {
  const add = element("button", { type: "button", id: `add-${stageIndex}` }, "Add a node");
  add.addEventListener("click", () => {
    stage.nodes.push({});
    redraw();
    byId(`add-${stageIndex}`).previousSibling.lastChild.querySelector("input").focus();
  });
  const isUsed = ({ fields }) => stage.nodes.some((node) => Object.keys(fields).some((name) => node[name] != null));
  const columns = COLUMNS.filter((column) => !column.optional || isUsed(column));
  const rows = stage.nodes.map((_, index) => nodeRow(stage, stageIndex, index, columns));
  fitColumns(rows);
  const title = [element("h3", {}, `Stage ${stage.name ?? stageIndex + 1}`), element("small", {}, otherFields(stage, IN_CONTROLS.slice(1)))];
  return element("div", {}, ...(system.stages ? title : []), element("div", { class: "nodes" }, ...rows), add);
}

function redraw() {
  const hasTable = stagesOf(system).some((stage) => stage.routing_table);
  byId("strategy").value = poolField(system, "strategy", hasTable ? "table" : "selective");
  byId("dispatch").value = poolField(system, "dispatch", "random");
  byId("arrival-rate").value = asRate(system.arrival_rate, timeUnit());
  byId("time-unit").textContent = timeUnit() === "s" ? "seconds" : timeUnit();
  byId("stages").replaceChildren(...stagesOf(system).map(stageBlock));
  const others = otherFields(system, IN_CONTROLS);
  byId("pool-fields").textContent = others && `Also: ${others}`;
  changed();
}

export function loadSystem(described) {
  system = structuredClone(described);
  loadedNodes = JSON.stringify(nodesOf(system));
  redraw();
}

/** The input for a problem's `field`; failing that the first of its node; failing that nothing. */
export function inputFor(field = "") {
  const place = field.match(/^.*nodes\[\d+\]/)?.[0] ?? "";
  return (
    document.querySelector(`[data-fields~="${CSS.escape(field)}"]:not([data-kind])`) ??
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
  byId("dispatch").append(...Object.entries(RULES).map(([value, name]) => new Option(name, value)));
  byId("dispatch").addEventListener("change", ({ target }) => {
    for (const stage of stagesOf(system)) stage.dispatch = target.value;
    changed();
  });
  byId("whole").addEventListener("toggle", () => (byId("json").value = JSON.stringify(system, null, 2)));
}
