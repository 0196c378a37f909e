// A row of tabs. The tab `NAME-tab` shows the panel `NAME-panel`.

import { byId, onClick } from "./dom.js";

// Gives the function that selects a tab. `onChosen` has what to do when the reader chooses one.
export function tabs(list, onChosen) {
  const all = [...list.children];
  const nameOf = (tab) => tab.id.replace(/-tab$/, "");
  const select = (name) => {
    for (const tab of all) {
      const selected = nameOf(tab) === name;
      tab.setAttribute("aria-selected", selected);
      tab.tabIndex = selected ? 0 : -1;
      byId(`${nameOf(tab)}-panel`).hidden = !selected;
    }
  };
  onClick(list, "[role=tab]", (tab) => {
    select(nameOf(tab));
    onChosen[nameOf(tab)]?.();
  });
  // Arrows only move the focus, since choosing a tab can wake the sandbox.
  list.addEventListener("keydown", ({ key, target }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) all.at((all.indexOf(target) + step) % all.length).focus();
  });
  return select;
}
