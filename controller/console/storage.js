// The caller's saved images and volumes.

import { change, events, read } from "./api.js";
import { formDialog } from "./dialogs.js";
import { byId, h, onClick, render } from "./dom.js";
import { Poller } from "./poller.js";
import { openCreate } from "./sandboxes.js";
import { age, counted, empty, gauge, size, table } from "./widgets.js";

function panel(name, show) {
  const problem = byId(`${name}-error`);
  const showAnswer = (answer) => {
    render(problem);
    render(byId(name), show(answer[name]));
  };
  return new Poller(10, () => read(name), showAnswer, (error) => render(problem, error.message));
}

const pollers = [panel("images", showImages), panel("volumes", showVolumes)];

export function start() {
  for (const poller of pollers) poller.start();
}

export function stop() {
  for (const poller of pollers) poller.stop();
  for (const id of ["images", "images-error", "volumes", "volumes-error"]) render(byId(id));
}

const button = (label, data) => h("button", data, label);

function showImages(images) {
  if (!images.length) return empty("No saved images", "Save a sandbox here, or run: traforetto build -t NAME .");
  const row = ({ image, digest, latest, virtualization, size_bytes: bytes, created_at: createdAt }) =>
    h(
      "tr",
      { "data-key": digest },
      h("td", { title: digest }, h("strong", {}, image), h("small", {}, ` ${digest.slice(7, 19)}${latest ? "" : ", older"}`)),
      h("td", {}, virtualization),
      h("td", {}, size(bytes)),
      h("td", {}, age(createdAt)),
      h(
        "td",
        { class: "buttons" },
        button("Start", { "data-start": latest ? image : `${image}@${digest}` }),
        button("Remove", { "data-remove": `images/${image}@${digest}`, "data-label": `this version of ${image}` }),
      ),
    );
  return table(["Image", "Kind", "Size", "Saved", ""], images.map(row));
}

const usersOf = ({ length }) => (length ? `in ${counted(length, "sandbox", "sandboxes")}` : "not in use");

function showVolumes(volumes) {
  if (!volumes.length) return empty("No volumes", "A volume keeps files after its sandboxes have gone.");
  const row = ({ name, size_mib: mib, used_bytes: used, sandboxes }) =>
    h(
      "tr",
      { "data-key": name },
      h("td", {}, h("strong", {}, name), h("small", {}, ` ${usersOf(sandboxes)}`)),
      h("td", {}, gauge("Used", used, mib * 2 ** 20, `${size(used)} / ${size(mib * 2 ** 20)}`)),
      h(
        "td",
        { class: "buttons" },
        button("Start", { "data-mount": name }),
        button("Remove", { "data-remove": `volumes/${name}`, "data-label": `the volume ${name}` }),
      ),
    );
  return table(["Volume", "Used", ""], volumes.map(row));
}

const openRemove = formDialog("remove-dialog", (_, path) => change("DELETE", path));
const openVolume = formDialog("volume-dialog", ({ name, size_mib: mib }) =>
  change("POST", "volumes", { name: name.trim(), size_mib: Number(mib) }),
);

onClick(byId("new-volume"), "button", () => openVolume());
onClick(byId("storage"), "[data-start]", ({ dataset }) => openCreate({ image: dataset.start }));
onClick(byId("storage"), "[data-mount]", ({ dataset }) => openCreate({ volumes: `${dataset.mount}:/data` }));
onClick(byId("storage"), "[data-remove]", ({ dataset }) => {
  render(byId("remove-name"), dataset.label);
  openRemove(dataset.remove);
});
events.addEventListener("changed", () => pollers.forEach((poller) => poller.refresh()));
