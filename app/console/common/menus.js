// The navigation's menus. Each is a <details>, so the browser opens it by mouse and by keyboard.

import { $, $$ } from "./dom.js";

function closeMenusExceptAt(target) {
  for (const menu of $$("nav details[open]")) menu.open = menu.contains(target);
}

/** Closes the menus, and moves the focus to a page's link or to the menu that holds it. */
export function focusInNavigation(page) {
  const link = $(`nav [data-page="${page}"]`);
  closeMenusExceptAt(null);
  (link.closest("details")?.firstElementChild ?? link).focus();
}

for (const type of ["click", "focusin"]) document.addEventListener(type, ({ target }) => closeMenusExceptAt(target));
document.addEventListener("keydown", ({ key }) => {
  if (key !== "Escape") return;
  $("nav details[open] summary")?.focus();
  closeMenusExceptAt(null);
});
