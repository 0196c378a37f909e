// A function's versions, and rolling back to one.

import { change, read, rebuild } from "./api.js";
import { h } from "./dom.js";
import { drafts } from "./drafts.js";
import { button, confirm, hint, tell } from "./forms.js";
import { ago, badge, live, rows } from "./lists.js";

const limitsOf = ({ runtime, image, timeout_seconds: seconds, memory_mib: mib, network }) =>
  [runtime, image, `${seconds} s`, `${mib} MiB`, network && `network: ${network.allow?.join(", ") ?? network}`]
    .filter(Boolean)
    .join(" · ");

export function versions(app, url, key) {
  const view = async (version) => {
    const saved = await read(`${url}?version=${version}`);
    const text = h("pre", { class: "dark output", tabindex: 0 }, saved.source);
    tell(`Version ${version}`, [hint(limitsOf(saved)), text], "viewer");
  };
  const rollBack = (version) => {
    const kept = drafts.has(key) ? " Your unsaved code stays in the editor." : "";
    confirm(`Roll back to version ${version}?`, `Its code and settings become the newest version.${kept}`, "Roll back", async () => {
      await change("POST", `${url}/rollback`, { version });
      rebuild();
    });
  };
  const show = ({ versions: all }) =>
    rows(["Version", "Saved", "By", "Settings"], all, (one) => [
      h("div", { class: "row" }, h("strong", {}, `Version ${one.version}`), one === all[0] && badge("good", "runs now")),
      ago(one.saved_at),
      one.saved_by,
      limitsOf(one),
      [
        one !== all[0] && app.may("write") && button("Roll back", () => rollBack(one.version)),
        button("View", () => view(one.version)),
      ],
    ]);
  return live(() => read(`${url}/versions`), show);
}
