// Runs a function with no route, and shows its answer and its logs.

import { read, refusal, request } from "./api.js";
import { size } from "./display.js";
import { h, onSubmit, render } from "./dom.js";
import { drafts } from "./drafts.js";
import { input, notice, select, textarea, whileBusy } from "./forms.js";
import { badge } from "./lists.js";
import { logsOf } from "./runs.js";

const SHOWN_BYTES = 64 * 1024;
const TYPES = ["application/json", "text/plain", "application/x-www-form-urlencoded"];
const LOOKS_FOR_RUN = 8;

function bodyOf(bytes) {
  const cut = bytes.byteLength > SHOWN_BYTES;
  let content;
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(bytes.slice(0, SHOWN_BYTES), { stream: cut });
    content = [text, cut && h("div", { class: "muted" }, `Only the first ${size(SHOWN_BYTES)} are shown.`)];
  } catch {
    content = h("span", { class: "muted" }, "It is not UTF-8 text.");
  }
  return h("pre", { class: "dark output", tabindex: 0, "aria-label": "Answer", "data-empty": "It has no body." }, content);
}

async function answerOf(response) {
  const bytes = await response.arrayBuffer();
  // The hub renames a function's headers, so that a cookie or a redirect does not act on this page.
  const headers = [...response.headers]
    .filter(([name]) => /^(content-type$|x-function-)/.test(name))
    .map(([name, value]) => `${name.replace("x-function-", "")}: ${value}`);
  const status = badge(response.status < 400 ? "good" : "bad", response.status);
  return [
    h("div", { class: "row" }, h("h3", {}, "Answer"), status, h("small", {}, size(bytes.byteLength))),
    headers.length > 0 && h("pre", { class: "muted" }, headers.join("\n")),
    bodyOf(bytes),
  ];
}

// A run may be recorded a moment after its answer.
async function findRun(url, id) {
  for (let look = 1; look <= LOOKS_FOR_RUN; look++) {
    const run = (await read(`${url}/runs?limit=20`)).runs.find((one) => one.run_id === id);
    if (run) return run;
    await new Promise((resolve) => setTimeout(resolve, 100 * look));
  }
}

export function testCall(url, key) {
  const [problem, result, run] = [notice(), h("div", { class: "result" }), h("button", { class: "primary" }, "Run")];
  const fields = h(
    "div",
    { class: "fields" },
    input("Query", "query", { half: true, required: false, class: "mono", placeholder: "name=Ada" }),
    select("Content type", "type", TYPES, { half: true }),
    textarea("Body", "body", { rows: 2, class: "mono", placeholder: "Optional" }),
  );
  const form = h("form", { class: "test-call" }, fields, run, problem, result);

  async function call() {
    const { query, type, body } = Object.fromEntries(new FormData(form));
    const warning = drafts.has(key) && h("p", { class: "notice" }, "This ran the saved code, and not your changes.");
    render(result);
    const response = await request(`${url}/invoke?${new URLSearchParams(query)}`, {
      method: "POST",
      ...(body && { body, headers: { "content-type": type } }),
    });
    const id = response.headers.get("x-run-id");
    if (!id) throw await refusal(response);
    render(result, warning, await answerOf(response));
    const found = await findRun(url, id);
    result.append(h("h3", {}, "Logs"), found ? logsOf(found) : h("p", { class: "muted" }, `Look for ${id} under Runs.`));
  }

  onSubmit(form, () => whileBusy(run, problem, call));
  return form;
}
