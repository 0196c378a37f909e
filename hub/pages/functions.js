// An app's functions: their list, and beside it the one that is chosen.

import { change, path, read, rebuild, unlessMissing } from "./api.js";
import { empty } from "./display.js";
import { h, render } from "./dom.js";
import { drafts, draftsOf } from "./drafts.js";
import { button, confirm } from "./forms.js";
import { askForFunction, askForSettings } from "./function-settings.js";
import { badge, link, live, panel } from "./lists.js";
import { runs } from "./runs.js";
import { source } from "./source.js";
import { tabs } from "./tabs.js";
import { testCall } from "./test-call.js";
import { versions } from "./versions.js";

export async function functions(app, chosen) {
  let all = [];
  const load = async () => {
    const { functions: saved } = await read(`${app.path}/functions`);
    // A draft stays within reach after someone else has deleted its function.
    const orphans = draftsOf(app).map(([, { base }]) => base).filter(({ name }) => !saved.some((one) => one.name === name));
    all = [...saved, ...orphans];
    chosen ??= all[0]?.name;
  };
  const item = ({ name, runtime, description }) =>
    h(
      "li",
      { "data-key": name },
      link(app.path + path`/functions/${name}`, name, name === chosen),
      drafts.has(`${app.slug}/${name}`) ? badge("warn", "unsaved") : h("span", { class: "muted small" }, runtime),
      description && h("small", { title: description }, description),
    );
  const list = live(load, () => h("ul", { class: "list" }, all.map(item)));
  const add = app.may("write") && button("New function", () => askForFunction(app), "primary");
  const side = await panel("Functions", null, add, list);
  const content = chosen
    ? await oneFunction(app, chosen, () => render(list.querySelector("ul"), all.map(item)))
    : empty("No functions yet", app.may("write") && "Make one here, or run: traforetto deploy hello.py");
  return h("div", { class: "columns functions" }, side, h("section", { id: "function", class: "panel" }, content));
}

async function oneFunction(app, name, onDraft) {
  const [url, key] = [app.path + path`/functions/${name}`, `${app.slug}/${name}`];
  const saved = (await read(url).catch(unlessMissing)) ?? drafts.get(key)?.base;
  if (!saved) return empty("No such function", `This app has none called ${name}.`);
  const remove = async () => {
    await change("DELETE", url);
    drafts.delete(key);
    history.replaceState(null, "", `#/${app.path}`);
    rebuild();
  };
  const askToDelete = () =>
    confirm(`Delete ${name}?`, "Its versions, routes, triggers and runs will be gone for good.", "Delete", remove);
  const actions = [
    app.may("manage") && button("Delete", askToDelete, "danger"),
    app.may("write") && button("Settings", () => askForSettings(url)),
  ];
  const tools = { Runs: runs(url), Versions: versions(app, url, key) };
  return [
    await source({ url, key, saved, actions, onDraft, readOnly: !app.may("write") }),
    await tabbed(app.may("invoke") ? { Test: testCall(url, key), ...tools } : tools),
  ];
}

async function tabbed(parts) {
  const [list, panels, onChosen] = [h("div", { class: "tabs", role: "tablist" }), [], {}];
  for (const [label, part] of Object.entries(parts)) {
    const [name, first] = [label.toLowerCase(), !panels.length];
    const state = { "aria-controls": `${name}-panel`, "aria-selected": String(first), tabindex: first ? 0 : -1 };
    list.append(h("button", { id: `${name}-tab`, role: "tab", ...state }, label));
    panels.push(h("div", { id: `${name}-panel`, role: "tabpanel", "aria-labelledby": `${name}-tab`, hidden: !first }, part));
    onChosen[name] = part.refresh;
    if (first) await part.refresh?.();
  }
  tabs(list, onChosen);
  return [list, panels];
}
