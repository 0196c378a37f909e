// The terminal's tab, which joins a screen to a shell.

import { events } from "./api.js";
import { byId, onClick, render, setEnabled } from "./dom.js";
import { Shell } from "./shell.js";
import { isUsable } from "./widgets.js";

let sandbox = null;
let session = null; // the screen and its shell. The screen outlasts the shell, so that its last words can be read.

export function update(latest) {
  sandbox = latest;
  setEnabled(byId("start-shell"), isUsable(sandbox));
}

export function reset() {
  close();
  sandbox = null;
}

export function reveal() {
  if (session) session.screen?.focus();
  else if (isUsable(sandbox)) start();
  else showStatus("A shell needs a running sandbox.", false);
}

function showStatus(words, running) {
  render(byId("terminal-status"), words);
  byId("start-shell").hidden = running;
  byId("close-terminal").hidden = !running;
}

function close() {
  session?.shell?.close();
  session?.screen?.dispose();
  session = null;
  showStatus("The terminal is closed.", false);
}

async function start() {
  close();
  const mine = (session = {});
  showStatus("Starting a shell…", true);
  const { Screen } = await import("./screen.js").catch(() => ({}));
  if (session !== mine) return;
  if (!Screen) return showStatus("The terminal could not be loaded. Reload the page.", false);
  const screen = (mine.screen = new Screen(byId("screen"), {
    onInput: (bytes) => mine.shell?.type(bytes),
    onResize: (size) => mine.shell?.resize(size),
  }));
  mine.shell = new Shell(sandbox.url, screen.size);
  screen.focus();
  let heard = false;
  const ending = await mine.shell.run((bytes) => {
    if (!heard) showStatus("Connected", true);
    heard = true;
    return screen.write(bytes);
  });
  if (session !== mine) return;
  mine.shell.close();
  mine.shell = null;
  showStatus(ending, false);
  // The screen takes every key, Tab too, and there is no longer a shell to give them to.
  if (byId("screen").contains(document.activeElement)) byId("start-shell").focus();
  events.dispatchEvent(new Event("changed"));
}

onClick(byId("start-shell"), "button", start);
onClick(byId("close-terminal"), "button", () => {
  close();
  byId("start-shell").focus();
});
