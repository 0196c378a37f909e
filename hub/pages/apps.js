// The list of apps, and the frame of one.

import { change, path, read } from "./api.js";
import { hosts, members, routes, secrets, triggers } from "./app-parts.js";
import { h } from "./dom.js";
import { drafts, draftsOf } from "./drafts.js";
import { ask, button, hint, input } from "./forms.js";
import { functions } from "./functions.js";
import { ago, link, listPanel } from "./lists.js";

const PARTS = { functions, routes, hosts, triggers, secrets, members };

const address = ({ url }) => h("a", { href: url, target: "_blank", rel: "noopener noreferrer" }, url);

function askForApp() {
  const fields = [input("Name", "slug"), hint("Lower-case letters, digits and hyphens. The app's address begins with it.")];
  ask("New app", fields, "Create", async ({ slug }) => {
    const app = await change("POST", "apps", { slug: slug.trim() });
    location.hash = path`#/apps/${app.slug}`;
  });
}

export const appsPage = (me) =>
  listPanel({
    title: "Apps",
    about: "An app has an address, and the functions that answer at it.",
    action: me.scopes.includes("apps:create") && button("New app", askForApp, "primary"),
    url: "apps",
    headings: ["App", "Address", "Made"],
    cells: (app) => [link(path`apps/${app.slug}`, h("strong", {}, app.slug)), address(app), ago(app.created_at), null],
  });

function askToDelete(app) {
  const fields = [
    h("p", { class: "wide" }, "Its functions, routes, stored values and secrets will be gone for good."),
    input("Type its name", "slug"),
  ];
  const submit = async ({ slug }) => {
    if (slug.trim() !== app.slug) throw new Error(`Its name is ${app.slug}`);
    await change("DELETE", app.path);
    for (const [key] of draftsOf(app)) drafts.delete(key);
    location.hash = "#/apps";
  };
  ask(`Delete ${app.slug}?`, fields, "Delete", submit, "danger");
}

export async function appPage(slug, part = "functions", name) {
  if (!Object.hasOwn(PARTS, part)) throw new Error(`An app has no "${part}"`);
  const app = await read(path`apps/${slug}`);
  // An app's place among the pages is also its path in the API.
  app.path = path`apps/${app.slug}`;
  app.may = (verb) => app.scopes.includes(`app:${verb}`);
  const tab = (one) => link(`${app.path}/${one}`, one[0].toUpperCase() + one.slice(1), one === part);
  const head = h(
    "div",
    { class: "app-head" },
    h(
      "div",
      { class: "row" },
      h("h2", {}, app.slug),
      address(app),
      h("code", { class: "id", title: "The client of its sandboxes and saved images" }, app.app_id),
      app.may("manage") && button("Delete app", () => askToDelete(app), "danger push"),
    ),
    h("nav", { class: "tabs", "aria-label": "Parts of the app" }, Object.keys(PARTS).map(tab)),
  );
  return [head, await PARTS[part](app, name)];
}
