// The file browser's tab. A listing wakes the sandbox and counts as use, so it is never polled.

import { events, send } from "./api.js";
import { formDialog } from "./dialogs.js";
import { byId, onClick, render } from "./dom.js";
import { drawBreadcrumb, drawEntries, drawInstead } from "./entries.js";
import { Folder, HOME, visible } from "./folder.js";
import * as transfers from "./transfers.js";
import { view } from "./viewer.js";
import { isUsable } from "./widgets.js";

const NAMED_CLASHES = 5;
const WARNINGS = {
  directory: "The folder and all that it holds will be gone for good.",
  symlink: "The link will be gone. What it points to stays.",
};

const filter = byId("file-filter");
let sandbox = null;
let folder = null;
let entries = null;
let page = 0;
let listing = null;

export function update(latest) {
  const changed = sandbox !== null && isUsable(sandbox) !== isUsable(latest);
  sandbox = latest;
  folder ??= new Folder(sandbox.url, [HOME]);
  if (changed && !byId("files-panel").hidden) reveal();
}

export function reset() {
  listing?.abort();
  transfers.cancelAll();
  for (const name of ["folder", "rename", "unlink", "replace"]) byId(`${name}-dialog`).close();
  byId("viewer").close();
  [sandbox, folder, entries, page, filter.value] = [null, null, null, 0, ""];
  drawInstead();
}

export function reveal() {
  render(byId("files-error"));
  refresh();
}

const draw = () => entries && drawEntries(entries, filter.value, page);

function fail(title, advice) {
  entries = null;
  drawInstead(title, advice);
}

async function refresh() {
  listing?.abort();
  if (!sandbox) return;
  const { signal } = (listing = new AbortController());
  drawBreadcrumb(folder.steps);
  byId("file-actions").hidden = !isUsable(sandbox);
  if (!isUsable(sandbox)) return fail("Files need a running sandbox");
  if (!entries) drawInstead("Loading…");
  try {
    const latest = await folder.list(signal);
    if (signal.aborted) return;
    entries = latest;
    draw();
  } catch (error) {
    if (!signal.aborted) fail("This folder cannot be listed", error.message);
  }
  if (sandbox?.state === "hibernating") events.dispatchEvent(new Event("changed"));
}

function goTo(steps) {
  [folder, entries, page, filter.value] = [folder.at(steps), null, 0, ""];
  // The button that had the focus is about to go.
  byId("breadcrumb").focus();
  reveal();
}

// A failure is shown only beside the sandbox that it is about.
async function attempt(work) {
  const { url } = sandbox;
  render(byId("files-error"));
  await work(folder).catch((error) => sandbox?.url === url && render(byId("files-error"), error.message));
}

const download = (name) => attempt((place) => transfers.download(place, name));
const upload = (place, files) => transfers.upload(place, files).finally(refresh);

// A listing does not say what a link leads to, so it is tried as a folder.
async function leadsToFolder(place, name) {
  try {
    (await send("GET", place.url("files/list", name))).body.cancel();
    return true;
  } catch (error) {
    if (error.code === "not_a_directory") return false;
    throw error;
  }
}

const ACTIONS = {
  open: (name, type) =>
    attempt(async (place) => {
      const isFolder = type === "directory" || (type === "symlink" && (await leadsToFolder(place, name)));
      if (place !== folder) return;
      if (isFolder) goTo([...place.steps, name]);
      else view(place, name, () => download(name));
    }),
  download,
  rename(name) {
    render(byId("rename-name"), visible(name));
    byId("new-name").value = name;
    openRename([folder, name]);
    byId("new-name").select();
  },
  delete(name, type) {
    render(byId("unlink-name"), visible(name));
    render(byId("unlink-warning"), WARNINGS[type] ?? "The file will be gone for good.");
    openUnlink(folder.url("files", name, { recursive: type === "directory" }));
  },
};

const openNewFolder = formDialog("folder-dialog", async ({ name }, place) => {
  await place.checkNewName(name);
  await send("POST", place.url("files/mkdir", name)).finally(refresh);
});
const openRename = formDialog("rename-dialog", async ({ name }, [place, old]) => {
  if (name === old) return;
  // A move would replace what has that name, without a word.
  await place.checkNewName(name);
  await send("POST", place.url("files/move", old, { to: place.path(name) })).finally(refresh);
});
const openUnlink = formDialog("unlink-dialog", (_, url) => send("DELETE", url).finally(refresh));
const openReplace = formDialog("replace-dialog", (_, [place, files]) => void attempt(() => upload(place, files)));

byId("upload-input").addEventListener("change", ({ target }) => {
  const files = [...target.files];
  // Or choosing the same file again would be no change.
  target.value = "";
  attempt(async (place) => {
    const taken = await place.taken(files.map(({ name }) => name));
    if (place.sandboxUrl !== sandbox?.url) return;
    if (!taken.length) return upload(place, files);
    const more = taken.length > NAMED_CLASHES ? ` and ${taken.length - NAMED_CLASHES} more` : "";
    render(byId("replace-names"), taken.slice(0, NAMED_CLASHES).map(visible).join(", ") + more);
    openReplace([place, files]);
  });
});
filter.addEventListener("input", () => {
  page = 0;
  draw();
});
onClick(byId("upload"), "button", () => byId("upload-input").click());
onClick(byId("new-folder"), "button", () => openNewFolder(folder));
onClick(byId("refresh-files"), "button", reveal);
onClick(byId("breadcrumb"), "[data-top]", ({ dataset }) => goTo([dataset.top]));
onClick(byId("breadcrumb"), "[data-depth]", ({ dataset }) => goTo(folder.steps.slice(0, Number(dataset.depth) + 1)));
onClick(byId("entries"), "[data-do]", (button) => {
  const { key: name, type } = button.closest("tr").dataset;
  ACTIONS[button.dataset.do](name, type);
});
onClick(byId("file-pager"), "[data-page]", ({ dataset }) => {
  page = Number(dataset.page);
  draw();
  byId("entries").scrollTop = 0;
});
