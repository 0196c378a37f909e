// A folder in a guest, and the addresses of what it holds.

import { send } from "./api.js";

export const HOME = "~";
export const ROOT = "/";

const ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

// Spells out the characters that cannot be seen, or that reorder text to make one name look like another.
export const visible = (name) =>
  name.replace(
    /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu,
    (character) => ESCAPES[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

export class Folder {
  // `steps` is HOME or ROOT, and then the names that lead down from it.
  constructor(sandboxUrl, steps) {
    Object.assign(this, { sandboxUrl, steps });
  }

  at(steps) {
    return new Folder(this.sandboxUrl, steps);
  }

  path(name = "") {
    const [top, ...names] = this.steps;
    return [top === ROOT ? "" : top, ...names, name].join("/");
  }

  url(route, name, query = {}) {
    return `${this.sandboxUrl}/${route}?${new URLSearchParams({ path: this.path(name), ...query })}`;
  }

  // Folders first. The worker has sorted them by name.
  async list(signal) {
    const { entries } = await (await send("GET", this.url("files/list"), { signal })).json();
    const isFolder = ({ type }) => type === "directory";
    return [...entries.filter(isFolder), ...entries.filter((entry) => !isFolder(entry))];
  }

  // Which of these names are in use. It asks anew, since what is shown may be old.
  async taken(names) {
    const present = new Set((await this.list()).map(({ name }) => name));
    return names.filter((name) => present.has(name));
  }

  async checkNewName(name) {
    if (name.includes("/")) throw new Error("A name cannot hold a slash.");
    if (name === "." || name === "..") throw new Error(`A name cannot be "${name}".`);
    if ((await this.taken([name])).length) throw new Error(`This folder already has ${visible(name)}.`);
  }
}
