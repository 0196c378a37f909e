// A sandbox's previews, its network policy, and what that has refused.

import { change, events, read } from "./api.js";
import { formDialog } from "./dialogs.js";
import { byId, h, onClick, render, setEnabled } from "./dom.js";
import { parsePolicy } from "./policy.js";
import { Poller } from "./poller.js";
import { counted, duration, secondsUntil } from "./widgets.js";

const SHOWN_REFUSALS = 5;
const REASONS = { policy: "not allowed", not_public: "not a public address", upstream: "refused by the proxy" };

let sandbox = null;
const ask = () => Promise.all([read(`${sandbox.url}/previews`), read(`${sandbox.url}/network`)]);
const poller = new Poller(5, ask, ([{ previews }, { refusals }]) => show(previews, refusals), () => show([], []));

export function update(latest) {
  const wasReady = sandbox !== null && sandbox.state !== "provisioning";
  sandbox = latest;
  const ready = sandbox.state !== "provisioning";
  setEnabled(byId("add-preview"), ready);
  setEnabled(byId("change-network"), ready && sandbox.network !== "unrestricted");
  if (ready && !wasReady) poller.start();
}

export function reset() {
  poller.stop();
  sandbox = null;
  show([], []);
}

function show(previews, refusals) {
  render(byId("reach"), previews.map(previewRow), refusals.slice(0, SHOWN_REFUSALS).map(refusalRow));
}

function previewRow({ preview_id: id, port, url, expires_at: expiresAt }) {
  return h(
    "li",
    { "data-key": id },
    h("a", { href: /^https?:/.test(url) && url, target: "_blank", rel: "noreferrer" }, `Preview of port ${port}`),
    h("small", {}, `${duration(secondsUntil(expiresAt))} left`),
    h("button", { class: "push", "data-revoke": id }, "Revoke"),
  );
}

function refusalRow({ host, port, reason, count }) {
  const target = port === null ? host : `${host}:${port}`;
  return h(
    "li",
    { "data-key": `${target} ${reason}` },
    h("span", {}, "Refused ", h("code", {}, target)),
    h("small", {}, `${REASONS[reason] ?? reason}, ${counted(count, "time")}`),
  );
}

const openPreview = formDialog("preview-dialog", ({ port }, { url }) =>
  change("POST", `${url}/previews`, { port: Number(port) }),
);
const openPolicy = formDialog("network-dialog", ({ network }, { url }) =>
  change("PATCH", `${url}/network`, { network: parsePolicy(network) }),
);

onClick(byId("add-preview"), "button", () => openPreview(sandbox));
onClick(byId("change-network"), "button", () => {
  byId("policy").value = sandbox.network.allow?.join(", ") ?? sandbox.network;
  openPolicy(sandbox);
});
onClick(byId("reach"), "[data-revoke]", ({ dataset }) =>
  change("DELETE", `${sandbox.url}/previews/${dataset.revoke}`).catch((error) =>
    render(byId("action-error"), error.message),
  ),
);
events.addEventListener("changed", () => poller.refresh());
