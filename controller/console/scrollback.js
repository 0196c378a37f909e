// The end of a stream of text. A guest may print without limit, so both memory and drawing are bounded.

import { h } from "./dom.js";

const KEPT_CHARS = 200_000;
const KEPT_PIECES = 4000;
const DRAW_MILLISECONDS = 50;
const TERMINAL_CODES = /\x1b\[[0-9;?]{0,32}[A-Za-z]/g;

// Drops the oldest of `pieces` until they are within the limits. Gives those that it dropped whole.
function trim(pieces) {
  let room = KEPT_CHARS;
  let first = pieces.length;
  while (first > 0 && room > 0 && pieces.length - first < KEPT_PIECES) room -= pieces[--first].length;
  if (room < 0) pieces[first].deleteData(0, -room);
  return pieces.splice(0, first);
}

export class Scrollback {
  #element;
  #pieces = []; // text nodes, each in a span that names its kind
  #timer = null;
  #atLineStart = true;

  constructor(element) {
    this.#element = element;
  }

  write(text, kind = "stdout") {
    const plain = text.replace(TERMINAL_CODES, "").replace(/\r+\n?/g, "\n");
    if (!plain) return;
    this.#atLineStart = plain.endsWith("\n");
    const last = this.#pieces.at(-1);
    if (last && !last.isConnected && last.parentNode.className === kind && last.length < 4096) last.appendData(plain);
    else this.#pieces.push(h("span", { class: kind }, plain).firstChild);
    for (const dropped of trim(this.#pieces)) dropped.parentNode.remove();
    this.#timer ??= setTimeout(() => this.#draw(), DRAW_MILLISECONDS);
  }

  writeLine(text, kind) {
    this.write(`${this.#atLineStart ? "" : "\n"}${text}\n`, kind);
  }

  clear() {
    this.#pieces = [];
    this.#atLineStart = true;
    this.#element.replaceChildren();
  }

  #draw() {
    this.#timer = null;
    const element = this.#element;
    const following = element.scrollHeight - element.scrollTop - element.clientHeight < 24;
    element.append(...this.#pieces.filter((piece) => !piece.isConnected).map((piece) => piece.parentNode));
    if (following) element.scrollTop = element.scrollHeight;
  }
}
