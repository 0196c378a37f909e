// An xterm.js screen that is safe to show a hostile guest. It is large, so import it only when it is wanted.

import "./adopted-style.js";
import { h } from "./dom.js";
import { FitAddon } from "./vendor/addon-fit.js";
import { Terminal } from "./vendor/xterm.js";

const SCROLLBACK_LINES = 5000;
const OSC_LINK = 8;
const OSC_CLIPBOARD = 52;
// xterm.js repeats these as often as it is told, so one with a count of billions would freeze the tab.
const REPEATED = ["I", "L", "M", "S", "T", "Z", "b"];
const MAX_REPEATS = 1000;
// xterm.js lets the page run only between writes.
const SLICE_BYTES = 1024;
const COLOURS = {
  black: "#2c3735", red: "#f47067", green: "#62d38b", yellow: "#ebb559",
  blue: "#6c9cf5", magenta: "#d08cf0", cyan: "#45c9b8", white: "#c9d3d1",
  brightBlack: "#7d8b88", brightRed: "#ff9a93", brightGreen: "#8fe8ae", brightYellow: "#f5d28f",
  brightBlue: "#9dbdff", brightMagenta: "#e3b3fa", brightCyan: "#7fe6d8", brightWhite: "#ffffff",
  selectionBackground: "#5eddcc55",
};

await new Promise((resolve, reject) => {
  const link = h("link", { rel: "stylesheet", href: new URL("vendor/xterm.css", import.meta.url) });
  [link.onload, link.onerror] = [resolve, reject];
  document.head.prepend(link);
});

export class Screen {
  #terminal;
  #observer;
  #scheme = matchMedia("(prefers-color-scheme: dark)");

  constructor(parent, { onInput, onResize }) {
    const look = getComputedStyle(parent);
    const theme = () => ({ ...COLOURS, foreground: look.color, background: look.backgroundColor });
    const terminal = (this.#terminal = new Terminal({
      fontFamily: look.fontFamily,
      fontSize: 13,
      theme: theme(),
      scrollback: SCROLLBACK_LINES,
      // Otherwise a guest's stray bytes are each logged as an error.
      logLevel: "off",
    }));
    this.#scheme.onchange = () => (terminal.options.theme = theme());
    for (const code of [OSC_LINK, OSC_CLIPBOARD]) terminal.parser.registerOscHandler(code, () => true);
    for (const final of REPEATED) terminal.parser.registerCsiHandler({ final }, ([count]) => count > MAX_REPEATS);
    terminal.attachCustomKeyEventHandler((event) => !this.#copies(event));
    const fit = new FitAddon();
    terminal.loadAddon(fit);
    terminal.open(parent);
    // A hidden screen has no size, and keeps the one that it had.
    const refit = () => parent.offsetWidth && fit.fit();
    refit();
    this.#observer = new ResizeObserver(refit);
    this.#observer.observe(parent);
    terminal.onResize(onResize);
    terminal.onData((text) => onInput(new TextEncoder().encode(text)));
    terminal.onBinary((text) => onInput(Uint8Array.from(text, (character) => character.charCodeAt(0))));
  }

  // Ctrl-C copies a selection, and then drops it, so that the next one interrupts.
  #copies({ ctrlKey, key }) {
    if (!ctrlKey || key !== "c" || !this.#terminal.hasSelection()) return false;
    setTimeout(() => this.#terminal.clearSelection());
    return true;
  }

  get size() {
    return { rows: this.#terminal.rows, cols: this.#terminal.cols };
  }

  // Resolves once the bytes are on the screen.
  write(bytes) {
    for (let at = 0; at < bytes.length; at += SLICE_BYTES) this.#terminal.write(bytes.subarray(at, at + SLICE_BYTES));
    return new Promise((resolve) => this.#terminal.write("", resolve));
  }

  focus() {
    this.#terminal.focus();
  }

  dispose() {
    this.#scheme.onchange = null;
    this.#observer.disconnect();
    this.#terminal.dispose();
  }
}
