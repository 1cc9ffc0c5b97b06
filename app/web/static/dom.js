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

/** The first cell of each row is that row's heading. */
export function fillTable(table, headings, rows) {
  const row = ([name, ...cells]) =>
    element("tr", {}, element("th", { scope: "row" }, name), ...cells.map((cell) => element("td", {}, cell)));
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

/** Shows the message under the row that holds `control`, and marks the control if it is a field. */
export function showError(control, message) {
  clearError();
  const note = element("p", { id: "error", class: "error", role: "alert" }, message);
  (control.closest(".node, .heading") ?? control.closest(".row") ?? control).after(note);
  if (!control.matches("button")) {
    control.setAttribute("aria-invalid", "true");
    control.setAttribute("aria-describedby", "error");
  }
  control.focus();
  note.scrollIntoView({ block: "nearest" });
}
