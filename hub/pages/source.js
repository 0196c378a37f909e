// A function's code: editing and saving it, with nothing that was typed ever dropped unasked.

import { change, read, rebuild, unlessMissing } from "./api.js";
import { byId, h, render } from "./dom.js";
import { drafts } from "./drafts.js";
import { button, confirm, notice, whileBusy } from "./forms.js";
import { settingsOf } from "./function-settings.js";
import { badge, moment } from "./lists.js";

// As the editor holds it.
const plainLines = (text) => text.replace(/\r\n?/g, "\n");

export async function source({ url, key, saved, actions, readOnly, onDraft }) {
  const { openEditor } = await import("./editor.js");
  const [title, problem, host] = [h("div", { class: "title" }), notice(), h("code-editor", { class: "editor dark" })];
  const discard = button("Discard", askToDiscard);
  const save = h("button", { id: "save", class: "primary", title: "Ctrl-S", onclick: () => whileBusy(save, problem, trySave) }, "Save");
  let base = drafts.get(key)?.base ?? saved;
  const text = drafts.get(key)?.text ?? saved.source;
  const editor = openEditor(host, { text, runtime: saved.runtime, readOnly, onChange: keepDraft });

  function keepDraft() {
    const [typed, had] = [editor.text(), drafts.has(key)];
    if (typed === plainLines(base.source)) drafts.delete(key);
    else drafts.set(key, { text: typed, base });
    if (had !== drafts.has(key)) onDraft();
    showTitle();
  }

  function showTitle() {
    const { name, version, saved_by: author, saved_at: time } = saved;
    discard.hidden = !drafts.has(key);
    render(
      title,
      h("div", { class: "row" }, h("h2", {}, name), drafts.has(key) && badge("warn", "unsaved")),
      h("small", {}, `Version ${version}, saved by ${author} on ${moment(time)}`),
    );
  }

  function askToDiscard() {
    confirm("Discard your changes?", "The editor goes back to the saved code.", "Discard", () => {
      drafts.delete(key);
      rebuild();
    });
  }

  async function trySave() {
    if (!drafts.has(key)) return;
    const latest = await read(url).catch(unlessMissing);
    if (latest?.source === base.source) return put(latest);
    const news = latest
      ? `${latest.saved_by} saved version ${latest.version} after you began. Yours will run in its place.`
      : "This function was deleted after you began. Saving makes it again.";
    confirm("Save all the same?", news, "Save", () => put(latest ?? saved));
  }

  async function put(latest) {
    const sent = editor.text();
    try {
      base = saved = await change("PUT", url, { ...settingsOf(latest), source: sent });
    } catch (error) {
      if (error.code === "syntax_error" && error.line && sent === editor.text()) editor.showLine(error.line);
      // The reader has gone to another page, and takes the code for saved.
      if (!host.isConnected) render(byId("problem"), `${key} was not saved. ${error.message}`);
      throw error;
    }
    if (host.isConnected) return keepDraft();
    if (drafts.get(key)?.text === sent) drafts.delete(key);
    else if (drafts.has(key)) drafts.get(key).base = base;
  }

  showTitle();
  return [
    h("header", {}, title, h("div", { class: "row" }, actions, discard, !readOnly && save)),
    problem,
    host,
    !readOnly && h("p", { class: "keys muted small" }, "Ctrl-S saves. Tab indents; Escape and then Tab leaves the editor."),
  ];
}

addEventListener("keydown", (event) => {
  const save = byId("save");
  if (!save || event.key.toLowerCase() !== "s" || !(event.ctrlKey || event.metaKey) || event.altKey) return;
  event.preventDefault();
  if (!document.querySelector("dialog[open]")) save.click();
});
