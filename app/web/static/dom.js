// Users' text only ever enters the page as text nodes and attribute values, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export function fillList(list, lines) {
  list.replaceChildren(...lines.map((line) => element("li", {}, line)));
}

/** Each of `figures` is a title, a value and a note. */
export function fillFigures(list, figures) {
  const tile = ([title, figure, note]) =>
    element("div", {}, element("dt", {}, title), element("dd", {}, figure), element("dd", { class: "hint" }, note));
  list.replaceChildren(...figures.map(tile));
}

/** The first cell of each row is that row's heading. On a phone the others show their columns' titles. */
export function fillTable(table, headings, rows) {
  const cell = (content, index) => element("td", { "data-title": headings[index + 1] }, content);
  const row = ([name, ...cells]) => element("tr", {}, element("th", { scope: "row" }, name), ...cells.map(cell));
  table.replaceChildren(
    element("thead", {}, element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text)))),
    element("tbody", {}, ...rows.map(row)),
  );
}

export function clearError() {
  byId("error")?.remove();
  for (const field of document.querySelectorAll("[aria-invalid]")) {
    field.removeAttribute("aria-invalid");
    field.removeAttribute("aria-describedby");
  }
}

/** Shows the message and any `items` under the row that holds `control`, and marks the control if it is a field. */
export function showError(control, message, items = []) {
  clearError();
  const list = element("ul");
  fillList(list, items);
  const note = element("div", { id: "error", class: "error", role: "alert" }, message, list);
  control.closest("details")?.setAttribute("open", "");
  const row = control.id === "upload" ? byId("files") : control.closest(".node, .heading, #reading-options > div");
  (row ?? control.closest(".row") ?? control).after(note);
  if (!control.matches("button")) {
    control.setAttribute("aria-invalid", "true");
    control.setAttribute("aria-describedby", "error");
  }
  control.focus();
  note.scrollIntoView({ block: "nearest" });
}
