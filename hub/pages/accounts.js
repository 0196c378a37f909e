// Every account, for admins.

import { change, path, rebuild } from "./api.js";
import { h } from "./dom.js";
import { ask, button, confirm, hint, input, newPassword, select } from "./forms.js";
import { ago, badge, listPanel, removal } from "./lists.js";

const ROLES = {
  member: "member: only the apps that it is added to",
  admin: "admin: every app, accounts and repositories",
  owner: "owner: also manages owners",
};

export function accountsPage(me) {
  const managed = (role) => role !== "owner" || me.scopes.includes("owners:manage");
  const roleChoice = (value) => select("Role", "role", Object.entries(ROLES).filter(([role]) => managed(role)), { value });
  const add = () =>
    ask("New account", [input("Username", "username"), newPassword("Password"), roleChoice()], "Create", (account) =>
      change("POST", "accounts", account),
    );

  function actions({ username, role, active }) {
    const url = path`accounts/${username}`;
    const edit = () => {
      const password = newPassword("New password", { required: false, placeholder: "Unchanged" });
      const fields = [roleChoice(role), password, hint("A new password ends the account's sessions.")];
      ask(`Change ${username}`, fields, "Save", async (typed) => {
        await change("PATCH", url, { ...(typed.role !== role && { role: typed.role }), password: typed.password || undefined });
        if (username === me.name) rebuild();
      });
    };
    const deactivate = () =>
      confirm(`Deactivate ${username}?`, "Its sessions and its API keys end for good.", "Deactivate", () =>
        change("PATCH", url, { active: false }),
      );
    return [
      button("Change", edit),
      active ? button("Deactivate", deactivate) : button("Activate", () => change("PATCH", url, { active: true })),
      removal("Delete", username, "Its sessions, its keys and its roles in apps go with it.", url),
    ];
  }

  return listPanel({
    title: "Accounts",
    about: "Who can sign in to this hub.",
    action: button("New account", add, "primary"),
    url: "accounts",
    headings: ["Username", "Role", "State", "Made"],
    cells: (account) => [
      h("strong", {}, account.username),
      account.role,
      account.active ? badge("good", "active") : badge("", "deactivated"),
      ago(account.created_at),
      managed(account.role) && actions(account),
    ],
  });
}
