// Asks who is calling, has them sign in if need be, and shows the page that the address names.

import { accountsPage } from "./accounts.js";
import { change, events, read, request } from "./api.js";
import { appPage, appsPage } from "./apps.js";
import { empty } from "./display.js";
import { byId, h, onSubmit, render } from "./dom.js";
import { author, drafts, writeAs } from "./drafts.js";
import { button, confirm, whileBusy } from "./forms.js";
import { link } from "./lists.js";
import { ownAccountPage } from "./own-account.js";
import { repositoriesPage } from "./repositories.js";

const SECTIONS = {
  apps: { label: "Apps", scope: "hub:use", page: (me, ...rest) => (rest[0] ? appPage(...rest) : appsPage(me)) },
  repositories: { label: "Repositories", scope: "fleet:operate", page: repositoriesPage },
  accounts: { label: "Accounts", scope: "accounts:manage", page: accountsPage },
  me: { label: "Keys and password", scope: "account:manage", page: ownAccountPage },
};

const [view, signInForm] = [byId("app"), byId("sign-in")];
let round = 0;

async function show() {
  const mine = ++round;
  const [section, ...rest] = location.hash.split("/").slice(1);
  let me;
  try {
    me = await read("me");
  } catch (error) {
    if (mine === round) error.status === 401 ? askToSignIn() : render(byId("problem"), error.message);
    return;
  }
  writeAs(me.name);
  const content = await pageOf(me, section || "apps", rest).catch((error) =>
    h("section", { class: "panel" }, empty("This page cannot be shown", error.message)),
  );
  if (mine !== round) return;
  const followed = view.contains(document.activeElement) && document.activeElement.hash;
  showMasthead(me, section || "apps");
  render(byId("problem"));
  view.replaceChildren(...[content].flat());
  [view.hidden, signInForm.hidden] = [false, true];
  [...view.querySelectorAll("a")].find(({ hash }) => hash === followed)?.focus();
}

async function pageOf(me, section, rest) {
  if (!me.scopes.includes(SECTIONS[section]?.scope)) throw new Error("There is none here for your account");
  return SECTIONS[section].page(me, ...rest.map(decodeURIComponent));
}

function showMasthead(me, current) {
  const offered = Object.entries(SECTIONS).filter(([, { scope }]) => me.scopes.includes(scope));
  render(byId("sections"), offered.map(([name, { label }]) => link(name, label, name === current)));
  const open = { class: "badge plain warn", title: "No login is needed: whoever reaches this port has access" };
  render(
    byId("identity"),
    me.by === "development" ? h("span", open, "development mode") : h("span", { class: "muted" }, `${me.name} (${me.role})`),
    me.by === "session" && button("Sign out", askToSignOut),
  );
}

function askToSignIn() {
  round++;
  for (const id of ["app", "dialogs", "sections", "identity", "problem"]) render(byId(id));
  const kept = `Your session has ended. Sign in as ${author} again, in this tab, to keep your unsaved code.`;
  render(byId("sign-in-note"), drafts.size > 0 && kept);
  if (signInForm.hidden) {
    [view.hidden, signInForm.hidden] = [true, false];
    signInForm.elements.username.focus();
  }
}

async function signOut() {
  await change("DELETE", "sessions/current");
  drafts.clear();
  history.replaceState(null, "", "#/apps");
  askToSignIn();
}

function askToSignOut() {
  if (!drafts.size) return signOut();
  confirm("Sign out?", `Your unsaved code in ${[...drafts.keys()].join(", ")} will be lost.`, "Sign out", signOut);
}

onSubmit(signInForm, () =>
  whileBusy(signInForm.querySelector("button"), byId("sign-in-error"), async () => {
    await change("POST", "sessions", Object.fromEntries(new FormData(signInForm)));
    signInForm.reset();
    await show();
    if (view.hidden) throw new Error("The password is right, but the session did not hold. Are cookies allowed?");
  }),
);
// A wrong password is a 401 too, so only the hub's word on the session counts.
events.addEventListener("refused", async () => {
  if (!view.hidden && (await request("me").catch(() => null))?.status === 401) askToSignIn();
});
events.addEventListener("outdated", show);
addEventListener("hashchange", show);
show();
