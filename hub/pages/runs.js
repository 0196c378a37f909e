// A function's runs, a page at a time, with their logs.

import { read } from "./api.js";
import { empty } from "./display.js";
import { h } from "./dom.js";
import { button } from "./forms.js";
import { badge, live, moment } from "./lists.js";

const PAGE = 20;
const TONES = { ok: "good", error: "bad", timeout: "bad", refused: "warn" };

export const logsOf = ({ logs, error }) =>
  h(
    "pre",
    { class: "dark output", tabindex: 0, "aria-label": "Logs", "data-empty": "It printed nothing." },
    logs,
    error && h("div", { class: "failed" }, error),
  );

const runOf = (run) =>
  h(
    "details",
    { class: "run", "data-key": run.run_id },
    h(
      "summary",
      {},
      h("span", {}, badge(TONES[run.status], `${run.status_code} ${run.status}`)),
      h("span", {}, moment(run.started_at)),
      h("code", {}, run.route ?? run.source),
      h("span", { class: "muted" }, `version ${run.version} · ${Math.round(run.duration_ms)} ms`),
    ),
    logsOf(run),
    h("code", { class: "id" }, run.run_id, run.parent_run_id && `, from ${run.parent_run_id}`),
  );

export function runs(url) {
  // One for each page after the first, up to the one that is shown.
  let cursors = [];
  const load = async () => {
    const asked = cursors;
    const query = new URLSearchParams({ limit: PAGE, ...(asked.length && { cursor: asked.at(-1) }) });
    return { asked, ...(await read(`${url}/runs?${query}`)) };
  };
  const turn = (label, to) =>
    button(label, () => {
      cursors = to;
      return element.refresh();
    });
  const show = ({ asked, runs: page, next_cursor: next }) => [
    page.length ? page.map(runOf) : empty("No runs"),
    (next || asked.length > 0) &&
      h(
        "footer",
        { class: "row pager" },
        h("span", { class: "muted" }, `Page ${asked.length + 1}`),
        asked.length > 0 && turn("Newer", asked.slice(0, -1)),
        next && turn("Older", [...asked, next]),
      ),
  ];
  const element = live(load, show, { polled: true });
  return element;
}
