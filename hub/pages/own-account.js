// The reader's API keys and password.

import { change, path, read } from "./api.js";
import { h } from "./dom.js";
import { ask, button, input, newPassword, select, shownOnce, tell } from "./forms.js";
import { ago, listPanel, moment, panel, removal } from "./lists.js";

const DAY = 86400;
const LIFETIMES = { [7 * DAY]: "In 7 days", [30 * DAY]: "In 30 days", [365 * DAY]: "In a year", "": "Never" };
// No key manages accounts or the fleet.
const KEY_SCOPE = /^(apps?|sandbox|sandboxes|images|volumes):/;

function askForKey(me, apps) {
  const offered = [...new Set([me, ...apps].flatMap(({ scopes }) => scopes))].filter((name) => KEY_SCOPE.test(name)).sort();
  const box = (name) => h("label", {}, h("input", { type: "checkbox", name, checked: name.startsWith("app") }), name);
  const fields = [
    input("Name", "name", { placeholder: "Where the key is used" }),
    select("App", "app", [["", "Any of yours"], ...apps.map(({ slug }) => slug)], { half: true }),
    select("Expires", "ttl", LIFETIMES, { half: true, value: "" }),
    h("fieldset", { class: "wide" }, h("legend", {}, "Scopes"), offered.map(box)),
  ];
  ask("New API key", fields, "Create", async ({ name, app, ttl, ...ticked }) => {
    const scopes = Object.keys(ticked);
    if (!scopes.length) throw new Error("Tick at least one scope");
    const body = { name: name.trim(), app: app || null, ttl_seconds: Number(ttl) || null, scopes };
    tell("Your new key", shownOnce((await change("POST", "me/keys", body)).key));
  });
}

function askForPassword() {
  const fields = [
    input("Current password", "current_password", { type: "password", autocomplete: "current-password" }),
    newPassword("New password"),
    newPassword("New password again", { name: "again" }),
  ];
  ask("Change your password", fields, "Change", async ({ again, ...body }) => {
    if (again !== body.password) throw new Error("The two new passwords differ");
    await change("PUT", "me/password", body);
    tell("Your password is changed", h("p", {}, "Your other sessions have ended."));
  });
}

export async function ownAccountPage(me) {
  const { apps } = await read("apps");
  const keys = await listPanel({
    title: "API keys",
    about: "For scripts and the command line. A key can do no more than your account.",
    action: button("New key", () => askForKey(me, apps), "primary"),
    url: "me/keys",
    headings: ["Name", "App", "Scopes", "Made", "Expires"],
    cells: (key) => [
      h("strong", {}, key.name),
      key.app_id ? (apps.find((app) => app.app_id === key.app_id)?.slug ?? key.app_id) : "Any",
      h("div", { class: "tags" }, key.scopes.map((name) => h("span", { class: "tag" }, name))),
      ago(key.created_at),
      key.expires_at ? moment(key.expires_at) : "Never",
      removal("Revoke", key.name, "Whatever uses this key will be refused.", path`me/keys/${key.key_id}`),
    ],
  });
  const about = "Changing it ends your other sessions.";
  return [keys, await panel("Password", about, button("Change password", askForPassword), [])];
}
