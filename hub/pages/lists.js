// Parts of a page that keep themselves up to date.

import { change, events, read } from "./api.js";
import { age, empty, table } from "./display.js";
import { h, render } from "./dom.js";
import { button, confirm, notice } from "./forms.js";
import { Poller } from "./poller.js";

const POLL_SECONDS = 5;

// An element with `refresh`, which is called after each change, and if it is `polled` while it can be seen.
export function live(load, show, { polled = false } = {}) {
  const [problem, content] = [notice(), h("div", {})];
  const element = h("div", { class: polled ? "live polled" : "live" }, problem, content);
  let round = 0;
  element.refresh = async () => {
    const mine = ++round;
    try {
      const answer = await load();
      if (mine !== round) return;
      render(problem);
      render(content, show(answer));
    } catch (error) {
      if (mine === round) render(problem, error.message);
    }
  };
  return element;
}

const refreshShown = (selector) =>
  Promise.all([...document.querySelectorAll(selector)].map((part) => part.closest("[hidden]") || part.refresh()));

events.addEventListener("changed", () => refreshShown(".live"));
new Poller(POLL_SECONDS, () => refreshShown(".polled"), () => {}, () => {}).start();

// Each row's first cell names it, and its last holds its buttons.
export function rows(headings, items, cells) {
  const row = (item) => {
    const all = cells(item);
    const cell = (content, index) =>
      h("td", index < headings.length ? { "data-label": headings[index] } : { class: "buttons" }, content);
    return h("tr", {}, all.map(cell));
  };
  return table([...headings, ""], items.map(row));
}

export async function panel(title, about, action, body) {
  await body.refresh?.();
  const header = h("header", {}, h("div", {}, h("h2", {}, title), h("p", { class: "muted" }, about)), action);
  return h("section", { class: "panel", "aria-label": title }, header, body);
}

// The answer of `url` holds the list under the path's last word.
export function listPanel({ title, about, action, url, headings, cells, polled }) {
  const name = url.split("/").at(-1);
  const show = ({ [name]: items }) => (items.length ? rows(headings, items, cells) : empty(`No ${name} yet`));
  return panel(title, about, action, live(() => read(url), show, { polled }));
}

export const removal = (verb, name, consequence, url) =>
  button(verb, () => confirm(`${verb} ${name}?`, consequence, verb, () => change("DELETE", url)), "danger");

export const link = (place, label, current) => h("a", { href: `#/${place}`, "aria-current": current && "true" }, label);

export const badge = (tone, label) => h("span", { class: `badge ${tone}` }, label);

export const code = (text) => h("code", {}, text);

export const moment = (time, timeStyle = "medium") => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle });

export const ago = (time) => h("time", { datetime: time, title: moment(time) }, age(time));
