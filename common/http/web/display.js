// Tables, amounts and times, as every page shows them.

import { h } from "./dom.js";

const DAY = 86400;

export const empty = (title, advice) => h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, advice));

export function table(headings, rows) {
  const head = h("tr", {}, headings.map((heading) => h("th", { scope: "col" }, heading)));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, rows));
}

export const counted = (count, noun, plural = `${noun}s`) => `${count} ${count === 1 ? noun : plural}`;

export const rounded = (number) => String(Number(number.toFixed(1)));

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${rounded(bytes / 1024 ** power)} ${units[power]}`;
}

export function duration(seconds) {
  if (seconds < 59.5) return `${Math.round(Math.max(seconds, 0))} s`;
  const minutes = Math.round(seconds / 60);
  if (minutes < 60) return `${minutes} min`;
  return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}

export const secondsUntil = (time) => (Date.parse(time) - Date.now()) / 1000;

export function age(time) {
  const seconds = -secondsUntil(time);
  return `${seconds < 2 * DAY ? duration(seconds) : counted(Math.floor(seconds / DAY), "day")} ago`;
}
