// A WebSocket that keeps only so much unread. Beyond that it holds the sender back, or else skips the oldest.

import { socketArguments } from "./api.js";

// Amounts of unread text. WebSocketStream drops what it holds when the socket closes, so some is read ahead.
const READ_AHEAD = 512 * 1024;
const KEPT_WITHOUT_STREAMS = 4 * 2 ** 20;
const KEPT_IN_A_HURRY = 64 * 1024;
const MAX_UNSENT = 16 * 2 ** 20;

export const SKIPPED = Symbol("skipped");

export class PacedSocket {
  opened; // resolves to whether it did
  closeCode = null;
  #socket;
  #write = null;
  #unsent = 0;
  #unread = [];
  #length = 0;
  #skipped = false;
  #hurried = false;
  #wakeReader = null;
  #wakeSocket = null;

  constructor(url) {
    // Only Chromium has WebSocketStream, and a plain WebSocket cannot stop reading.
    const open = globalThis.WebSocketStream ? this.#openStream : this.#openPlain;
    this.opened = open.apply(this, socketArguments(url)).then(() => true, () => false);
  }

  async #openStream(address, protocols) {
    this.#socket = new WebSocketStream(address, { protocols });
    const closed = this.#socket.closed.then(({ closeCode }) => closeCode, () => 1006);
    const { readable, writable } = await this.#socket.opened;
    const writer = writable.getWriter();
    this.#write = (text) => writer.write(text);
    this.#pump(readable.getReader()).catch(() => {}).then(async () => this.#end(await closed));
  }

  async #pump(reader) {
    for (let message; (message = (await reader.read()).value); ) {
      this.#keep(message, Infinity);
      while (this.#length > READ_AHEAD) await new Promise((resolve) => (this.#wakeSocket = resolve));
    }
  }

  async #openPlain(address, protocols) {
    const socket = (this.#socket = new WebSocket(address, protocols));
    socket.onmessage = ({ data }) => this.#keep(data, KEPT_WITHOUT_STREAMS);
    socket.onclose = ({ code }) => this.#end(code);
    this.#write = async (text) => socket.readyState === WebSocket.OPEN && socket.send(text);
    await new Promise((resolve, reject) => ([socket.onopen, socket.onerror] = [resolve, reject]));
  }

  #keep(message, most) {
    this.#unread.push(message);
    this.#length += message.length;
    this.#trim(this.#hurried ? KEPT_IN_A_HURRY : most);
    this.#wakeReader?.();
  }

  #trim(most) {
    while (this.#length > most) {
      this.#take();
      this.#skipped = true;
    }
  }

  #take() {
    const message = this.#unread.shift();
    this.#length -= message.length;
    this.#wakeSocket?.();
    return message;
  }

  #end(code) {
    this.closeCode = code;
    this.#wakeReader?.();
  }

  // Gives the next message, SKIPPED in place of some, or null at the end.
  async read() {
    while (!this.#unread.length && this.closeCode === null) {
      await new Promise((resolve) => (this.#wakeReader = resolve));
    }
    if (!this.#skipped) return this.#unread.length ? this.#take() : null;
    this.#skipped = false;
    return SKIPPED;
  }

  // While this is on, all but the newest is skipped.
  hurry(on) {
    this.#hurried = on;
    if (on) this.#trim(KEPT_IN_A_HURRY);
  }

  get isBehind() {
    return this.#length > KEPT_IN_A_HURRY;
  }

  // A screen answers a guest's queries, so a guest that asks and never reads could fill the tab's memory.
  async send(text) {
    if (this.#unsent + (this.#socket?.bufferedAmount ?? 0) > MAX_UNSENT) return;
    // A waiting write takes far more memory than a short text does.
    const weight = Math.max(text.length, 1024);
    this.#unsent += weight;
    // A write fails once the socket has gone, which the reader learns.
    if (await this.opened) await this.#write(text).catch(() => {});
    this.#unsent -= weight;
  }

  close() {
    // The worker's goodbye waits behind whatever is unread.
    this.hurry(true);
    this.#socket?.close();
  }
}
