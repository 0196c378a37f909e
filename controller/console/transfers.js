// Uploads and downloads, each with a row that can cancel it. The page's own memory never holds a whole file.

import { send } from "./api.js";
import { byId, h } from "./dom.js";
import { visible } from "./folder.js";
import { size } from "./widgets.js";

const BLOB_MILLISECONDS = 60_000;

const running = new Set();

export function cancelAll() {
  for (const controller of running) controller.abort();
}

async function track(label, work) {
  const controller = new AbortController();
  const [progress, cancel] = [h("small", {}), h("button", { class: "push" }, "Cancel")];
  const row = h("li", { class: "row" }, h("span", { class: "file-name" }, label), progress, cancel);
  cancel.addEventListener("click", () => controller.abort());
  byId("transfers").append(row);
  running.add(controller);
  try {
    await work(controller.signal, (words) => (progress.textContent = words));
  } catch (error) {
    if (!controller.signal.aborted) throw new Error(`${label} failed. ${error.message}`);
  } finally {
    running.delete(controller);
    row.remove();
  }
}

// One at a time, so that many files do not use up the client's streams.
export const upload = (folder, files) =>
  track("Uploading", async (signal, report) => {
    for (const [index, file] of files.entries()) {
      report(`${visible(file.name)}, ${size(file.size)}${files.length > 1 ? ` (${index + 1} of ${files.length})` : ""}`);
      await send("PUT", folder.url("files", file.name), { body: file, signal });
    }
  });

// A link cannot carry the token, so the file goes into a blob, which the browser may keep on disk.
export const download = (folder, name) =>
  track(`Downloading ${visible(name)}`, async (signal, report) => {
    const { body } = await send("GET", folder.url("files", name), { signal });
    let received = 0;
    const transform = (chunk, queue) => {
      report(size((received += chunk.length)));
      queue.enqueue(chunk);
    };
    // A blob has the console's origin, so it must never have a type that a browser would show.
    const headers = { "content-type": "application/octet-stream" };
    const blob = await new Response(body.pipeThrough(new TransformStream({ transform })), { headers }).blob();
    const href = URL.createObjectURL(blob);
    h("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), BLOB_MILLISECONDS);
  });
