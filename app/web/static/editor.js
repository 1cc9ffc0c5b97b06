// The form edits the state's system in place, so whatever it does not show is kept as it came.

import { bindCell, hasColumn, timeUnit } from "./cells.js";
import { asText, COLUMNS, SYSTEM_CELLS } from "./columns.js";
import { poolField, stagesOf } from "./documents.js";
import { byId, element } from "./dom.js";
import { RULES } from "./format.js";
import { change, state } from "./state.js";

const IN_COLUMNS = COLUMNS.flatMap((column) => Object.keys(column.fields).map((field) => field.split(".")[0]));
const IN_CONTROLS = ["time_unit", "nodes", "stages", "strategy", "dispatch", "name"];
const IN_SYSTEM_CELLS = SYSTEM_CELLS.flatMap((column) => Object.keys(column.fields));
const MOST_LETTERS = 60;

/** The fields that have no place of their own, in a line. */
function otherFields(part, placed) {
  const others = Object.entries(part).filter(([name, value]) => !placed.includes(name) && value != null);
  return others.map(([name, value]) => `${name} ${asText(value)}`).join(" · ");
}

function cell(node, place, column, neighbours) {
  const { title, fields, width = "", placeholder = "" } = column;
  const input = element("input", {
    "data-fields": Object.keys(fields).map((name) => `${place}.${name}`).join(" "),
    placeholder: typeof placeholder === "function" ? placeholder(node) : placeholder,
    autocomplete: "off",
    spellcheck: "false",
  });
  const caption = element("small", { class: "meaning" });
  bindCell(input, caption, node, column, neighbours);
  return element("div", { class: `cell ${width}` }, element("label", {}, element("span", {}, title), input), caption);
}

/** An input cannot wrap, so each column is as wide as its longest text, and on a phone the cells wrap instead. */
function fitColumns(rows) {
  const cells = rows.map((row) => [...row.querySelectorAll(".cell")]);
  cells[0]?.forEach((_, column) => {
    const longest = Math.min(MOST_LETTERS, Math.max(...cells.map((row) => row[column].querySelector("input").value.length)));
    for (const row of cells) row[column].style.setProperty("--longest", longest);
  });
}

/** A node takes several lines where one would squeeze its cells. */
function wrapCrowdedNodes() {
  for (const table of document.querySelectorAll(".nodes")) {
    table.classList.remove("wrapped");
    const isSqueezed = (each) => each.offsetWidth + 1 < parseFloat(getComputedStyle(each).flexBasis);
    table.classList.toggle("wrapped", [...table.querySelectorAll(".node:first-child .cell")].some(isSqueezed));
  }
}

function changeAndDraw(mutate) {
  change(mutate);
  drawEditor();
}

function nodeRow(stage, stageIndex, index, columns) {
  const node = stage.nodes[index];
  const place = `${state.system.stages ? `stages[${stageIndex}].` : ""}nodes[${index}]`;
  const remove = element("button", { type: "button", class: "remove", "aria-label": `Remove node ${index + 1}` }, "×");
  remove.addEventListener("click", () => {
    changeAndDraw(() => stage.nodes.splice(index, 1));
    byId(`add-${stageIndex}`).focus();
  });
  return element(
    "div",
    { class: "node", role: "group", "aria-label": `Node ${index + 1}`, "data-place": place },
    element("div", {}, ...columns.map((column) => cell(node, place, column, stage.nodes))),
    remove,
    element("small", {}, otherFields(node, IN_COLUMNS)),
  );
}

function columnMenu(shown, stageIndex) {
  const offered = COLUMNS.filter((column) => column.about && !shown.includes(column));
  const options = offered.map(({ title, about }) => new Option(`${title}: ${about}`, title));
  const menu = element("select", { class: "more", "aria-label": "Add a column" }, new Option("Add a column…", ""), ...options);
  menu.hidden = !offered.length;
  menu.addEventListener("change", () => {
    const [field] = Object.keys(offered[menu.selectedIndex - 1].fields);
    changeAndDraw(() => state.columns.push(menu.value));
    byId("stages").children[stageIndex].querySelector(`[data-fields*="].${field}"]`)?.focus();
  });
  return menu;
}

function stageBlock(stage, stageIndex) {
  const nodes = stage.nodes ?? [];
  const add = element("button", { type: "button", id: `add-${stageIndex}` }, "Add a node");
  add.addEventListener("click", () => {
    changeAndDraw(() => (stage.nodes = [...nodes, {}]));
    byId("stages").children[stageIndex].querySelector(".node:last-child input").focus();
  });
  const wanted = COLUMNS.filter((column) => state.columns.includes(column.title) || nodes.some((node) => hasColumn(node, column)));
  const columns = COLUMNS.filter(
    (column) => !column.optional || wanted.some((other) => other === column || (other.group && other.group === column.group)),
  );
  const rows = nodes.map((_, index) => nodeRow(stage, stageIndex, index, columns));
  fitColumns(rows);
  const title = [element("h3", {}, `Stage ${stage.name ?? stageIndex + 1}`), element("small", {}, otherFields(stage, IN_CONTROLS))];
  return element(
    "div",
    {},
    ...(state.system.stages ? title : []),
    element("div", { class: "nodes" }, ...rows),
    element("div", { class: "row" }, add, columnMenu(columns, stageIndex)),
  );
}

/** Draws the system afresh. Typing in a cell does not call for it. */
export function drawEditor() {
  const { system } = state;
  const hasTable = stagesOf(system).some((stage) => stage.routing_table);
  byId("strategy").value = poolField(system, "strategy", hasTable ? "table" : "selective");
  byId("dispatch").value = poolField(system, "dispatch", "random");
  for (const column of SYSTEM_CELLS) {
    const input = inputFor(Object.keys(column.fields)[0]);
    bindCell(input, input.nextElementSibling, system, column);
    if (document.activeElement === input) input.onfocus();
  }
  byId("time-unit").textContent = timeUnit() === "s" ? "seconds" : timeUnit();
  byId("stages").replaceChildren(...stagesOf(system).map(stageBlock));
  wrapCrowdedNodes();
  const others = otherFields(system, [...IN_CONTROLS, ...IN_SYSTEM_CELLS]);
  byId("pool-fields").textContent = others && `Also: ${others}`;
}

/** The JSON box follows the form, unless it holds text of the user's own. */
export function drawJson() {
  const { draft, system } = state;
  byId("unapplied").hidden = byId("discard").hidden = !draft;
  if (!draft && !byId("whole").open) return;
  const text = draft?.text ?? JSON.stringify(system, null, 2);
  if (byId("json").value !== text) byId("json").value = text;
}

/** The input for a problem's `field`; failing that one for a part of it, or the first of its node; or nothing. */
export function inputFor(field = "") {
  const [, place = "", name = ""] = field.match(/^(.*nodes\[\d+\])(\.\w+)?/) ?? [];
  const first = (selector) => document.querySelector(selector);
  return (
    first(`[data-fields~="${CSS.escape(field)}"]:not([data-kind])`) ??
    (name ? first(`[data-fields*="${CSS.escape(place + name)}"]`) : null) ??
    first(`[data-place="${CSS.escape(place)}"] input`)
  );
}

export function startEditor() {
  const onEveryStage = (id, set) =>
    byId(id).addEventListener("change", ({ target }) => change(() => stagesOf(state.system).forEach((stage) => set(stage, target.value))));
  onEveryStage("strategy", (stage, strategy) => {
    stage.strategy = strategy;
    delete stage.routing_table;
  });
  onEveryStage("dispatch", (stage, dispatch) => (stage.dispatch = dispatch));
  byId("dispatch").append(...Object.entries(RULES).map(([value, name]) => new Option(name, value)));
  addEventListener("resize", wrapCrowdedNodes);
  byId("whole").addEventListener("toggle", drawJson);
  byId("json").addEventListener("input", ({ target }) =>
    change(() => (state.draft = { text: target.value, from: state.draft?.from ?? structuredClone(state.system) }), target),
  );
  byId("discard").addEventListener("click", () => change(() => (state.draft = null)));
}
