// Learns the auth mode from /health, asks for a token if need be, and starts the panels.

import { claimsOf, events, read, storedToken, useToken } from "./api.js";
import * as detail from "./detail.js";
import { byId, h, onClick, onSubmit, render } from "./dom.js";
import * as fleet from "./fleet.js";
import { Poller } from "./poller.js";
import * as sandboxes from "./sandboxes.js";
import * as storage from "./storage.js";
import { badge } from "./widgets.js";

let mode = null;

function showHealth({ status, auth_mode: authMode, components }) {
  const ailing = Object.keys(components).filter((name) => components[name] !== "ok");
  const open = { class: "badge plain warn", title: "No token is needed: whoever reaches this port has access" };
  render(byId("offline"));
  render(
    byId("status"),
    badge(status, status === "ok" ? "healthy" : `${status}: ${ailing.join(", ")}`),
    authMode === "development" && h("span", open, "development mode"),
  );
  if (authMode === mode) return;
  mode = authMode;
  const token = storedToken();
  leave();
  if (mode === "development") enter({ admin: true });
  else if (token) signIn(token);
  else askForToken();
}

function showOffline() {
  render(byId("status"), badge("down", "unreachable"));
  render(byId("offline"), "The controller does not answer, so what is shown may be out of date. Trying again…");
}

function enter(claims) {
  byId("sign-in").hidden = true;
  byId("app").hidden = false;
  byId("sign-out").hidden = mode === "development";
  render(byId("identity"), claims.client_id && `${claims.client_id}${claims.admin === true ? " (admin)" : ""}`);
  if (claims.admin === true) fleet.start();
  sandboxes.start();
  detail.start();
  storage.start();
}

function leave() {
  for (const panel of [fleet, sandboxes, detail, storage]) panel.stop();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  useToken(null);
  byId("app").hidden = byId("sign-out").hidden = true;
  render(byId("identity"));
}

function askForToken(problem) {
  leave();
  byId("sign-in").hidden = false;
  render(byId("sign-in-error"), problem);
  byId("token").focus();
}

async function signIn(token) {
  let claims;
  try {
    claims = claimsOf(token);
  } catch (error) {
    return askForToken(error.message);
  }
  useToken(token);
  // Only a refusal keeps the reader out. The panels report any other failure themselves.
  const refused = await read("sandboxes?limit=1").then(() => false, (error) => error.status === 401);
  if (!refused) enter(claims);
}

onSubmit(byId("sign-in"), () => {
  const token = byId("token").value.replace(/^\s*bearer\s|\s/gi, "");
  byId("sign-in").reset();
  signIn(token);
});
onClick(byId("sign-out"), "button", () => askForToken());
events.addEventListener("refused", ({ detail: problem }) => askForToken(problem));
new Poller(5, () => read("health"), showHealth, showOffline).start();
