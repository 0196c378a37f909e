// Shows the start of a text file in a dialog.

import { send } from "./api.js";
import { byId, onClick, render } from "./dom.js";
import { visible } from "./folder.js";
import { size } from "./widgets.js";

const MAX_BYTES = 128 * 1024;

let reading = null;
let download = null;

// The listed size may be old, or 0 as in /proc, so the bytes are counted as they come.
async function readStart(url, signal) {
  const reader = (await send("GET", url, { signal })).body.getReader();
  const bytes = new Uint8Array(MAX_BYTES);
  let length = 0;
  for (let chunk; (chunk = (await reader.read()).value); length += chunk.length) {
    bytes.set(chunk.subarray(0, MAX_BYTES - length), length);
    if (length + chunk.length > MAX_BYTES) {
      reader.cancel();
      return { bytes, cut: true };
    }
  }
  return { bytes: bytes.subarray(0, length), cut: false };
}

function describe({ bytes, cut }) {
  if (bytes.includes(0)) return ["This is not a text file. Download it to open it."];
  const note = cut ? `This is the first ${size(MAX_BYTES)}. Download the file for the rest.` : "";
  // As a stream, so that a character that was cut in two is left out.
  return [bytes.length ? note : "This file is empty.", new TextDecoder().decode(bytes, { stream: cut })];
}

function show(note, text) {
  render(byId("viewer-note"), note);
  render(byId("viewer-text"), text);
}

export async function view(folder, name, onDownload) {
  reading?.abort();
  const { signal } = (reading = new AbortController());
  download = onDownload;
  render(byId("viewer-title"), visible(name));
  show("Loading…");
  byId("viewer").showModal();
  const result = await readStart(folder.url("files", name), signal).then(describe, (error) => [error.message]);
  if (!signal.aborted) show(...result);
}

onClick(byId("viewer-download"), "button", () => {
  byId("viewer").close();
  download();
});
byId("viewer").addEventListener("close", () => {
  // The event comes late, perhaps after the next file was opened.
  if (byId("viewer").open) return;
  reading.abort();
  show();
});
