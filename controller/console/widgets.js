// Small pieces that several panels show.

import { h } from "./dom.js";

const TONES = {
  good: ["ok", "ready", "running"],
  calm: ["idle", "hibernating"],
  warn: ["degraded", "draining", "provisioning", "stopping"],
  bad: ["down", "unavailable", "error"],
};

export function badge(state, label = state) {
  const tone = Object.keys(TONES).find((name) => TONES[name].includes(state)) ?? "";
  return h("span", { class: `badge ${tone}` }, label);
}

export const empty = (title, advice) => h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, advice));

export const gauge = (label, value, max, text = `${value} / ${max}`) =>
  h(
    "div",
    { class: "gauge", "data-label": label },
    h("span", {}, text),
    h("progress", { "aria-label": label, max: max || 1, value }),
  );

export function table(headings, rows) {
  const head = h("tr", {}, headings.map((heading) => h("th", { scope: "col" }, heading)));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, rows));
}

export const tagsOf = (sandbox) => Object.entries(sandbox.tags).map(([name, value]) => `${name}:${value}`);

export const nameOf = (sandbox) => sandbox.name ?? `sbx…${sandbox.sandbox_id.slice(-8)}`;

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

export function describeExit({ code, signal, reason }) {
  const notes = [signal && `SIG${signal}`, reason?.replaceAll("_", " ")].filter(Boolean);
  return `exit ${code}${notes.length ? ` (${notes.join(", ")})` : ""}`;
}

// Whether a sandbox runs commands and moves files, perhaps after waking.
export const isUsable = ({ state }) => ["running", "idle", "hibernating"].includes(state);
