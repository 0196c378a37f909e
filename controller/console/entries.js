// Draws a folder: its breadcrumb, and one page of its entries.

import { byId, h, render } from "./dom.js";
import { HOME, ROOT, visible } from "./folder.js";
import { counted, empty, size, table } from "./widgets.js";

const PAGE_ENTRIES = 100;
const TYPES = { file: "file", directory: "folder", symlink: "link", other: "special" };

export function drawBreadcrumb([top, ...names]) {
  const current = (here) => here && "location";
  const start = (place, label) =>
    h("button", { "data-top": place, "aria-current": current(top === place) }, label);
  const step = (name, index) => [
    h("span", { class: "muted", "aria-hidden": "true" }, "/"),
    h(
      "button",
      { class: "link file-name", "data-depth": index + 1, "aria-current": current(index === names.length - 1) },
      visible(name),
    ),
  ];
  render(byId("breadcrumb"), h("div", { class: "joined" }, start(HOME, "Home"), start(ROOT, "Root")), names.map(step));
}

function row({ name, type, size: bytes, mode, modified_at: modifiedAt }) {
  const shown = visible(name);
  const action = (verb) =>
    h("button", { class: "link", "data-do": verb.toLowerCase(), "aria-label": `${verb} ${shown}` }, verb);
  const time = new Date(modifiedAt).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const opener = type === "other" ? ["span", {}] : ["button", { "data-do": "open" }];
  return h(
    "tr",
    { "data-key": name, "data-type": type },
    h("td", {}, h(opener[0], { class: "link file-name", ...opener[1] }, shown)),
    h("td", {}, TYPES[type]),
    h("td", {}, type === "file" ? size(bytes) : "–"),
    h("td", {}, h("code", {}, mode)),
    h("td", { title: modifiedAt }, time),
    h("td", { class: "buttons" }, type === "file" && action("Download"), action("Rename"), action("Delete")),
  );
}

export function drawInstead(title, advice) {
  render(byId("entries"), title && empty(title, advice));
  render(byId("file-pager"));
}

export function drawEntries(all, filter, wantedPage) {
  const entries = filter ? all.filter(({ name }) => name.toLowerCase().includes(filter.toLowerCase())) : all;
  if (!entries.length) return drawInstead(all.length ? "No name matches the filter" : "This folder is empty");
  const pages = Math.ceil(entries.length / PAGE_ENTRIES);
  const page = Math.min(wantedPage, pages - 1);
  const rows = entries.slice(page * PAGE_ENTRIES, (page + 1) * PAGE_ENTRIES).map(row);
  render(byId("entries"), table(["Name", "Type", "Size", "Mode", "Modified", ""], rows));
  const turn = (label, to, look) =>
    h("button", { class: look, "data-page": to, "aria-disabled": String(to < 0 || to >= pages) }, label);
  const total = counted(entries.length, "entry", "entries");
  render(
    byId("file-pager"),
    h("small", {}, pages > 1 ? `${total}, page ${page + 1} of ${pages}` : total),
    pages > 1 && [turn("Previous", page - 1, "push"), turn("Next", page + 1)],
  );
}
