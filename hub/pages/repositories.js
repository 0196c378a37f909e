// The Git repositories that the hub follows: what each one wants, against what runs.

import { change, path, read } from "./api.js";
import { empty } from "./display.js";
import { h } from "./dom.js";
import { ask, button, input, shownOnce, tell, textarea } from "./forms.js";
import { ago, badge, code, live, panel, removal, rows } from "./lists.js";

const TONES = { settled: "good", changing: "calm", failing: "bad" };

const short = (commit) => h("code", { title: commit }, commit.slice(0, 8));
const failure = (text) => text && h("pre", { class: "notice bad" }, text);
// The hub gives the path from its root, which a proxy may have put under a prefix.
const webhookUrl = ({ webhook_path: fromRoot }) => new URL(`.${fromRoot}`, location).href;

function parseSecrets(text) {
  const pair = (line, index) => {
    const [, name, value] = /^\s*([^=\s]+)\s*=(.*)$/.exec(line) ?? [];
    if (!name && line.trim()) throw new Error(`Secrets: line ${index + 1} is not NAME=value`);
    return name ? [[name, value]] : [];
  };
  return Object.fromEntries(text.split("\n").flatMap(pair));
}

function register() {
  const fields = [
    input("Name", "name", { half: true }),
    input("Client", "client_id", { half: true, placeholder: "Who owns its sandboxes" }),
    input("URL", "url", { placeholder: "https://git.example.org/team/fleet.git" }),
    input("Branch", "branch", { half: true, value: "main" }),
    input("Seconds between looks", "interval_seconds", { half: true, type: "number", step: "any", value: 30 }),
    textarea("Secrets", "secrets", { placeholder: "NAME=value, one on each line" }),
  ];
  ask("Register a repository", fields, "Register", async ({ interval_seconds: seconds, secrets, ...words }) => {
    const repository = await change("POST", "repositories", {
      ...Object.fromEntries(Object.entries(words).map(([name, word]) => [name, word.trim()])),
      interval_seconds: Number(seconds),
      secrets: parseSecrets(secrets),
    });
    const advice = h("p", {}, "To follow a push at once, add a webhook to ", code(webhookUrl(repository)), " with this secret:");
    tell("The webhook's secret", [advice, shownOnce(repository.webhook_secret)]);
  });
}

const sandboxesOf = ({ sandboxes }) =>
  sandboxes.length > 0 &&
  rows(["Sandbox", "Ready / wanted", "Starting", "Failed", "Outdated", "Commits"], sandboxes, (table) => [
    [h("strong", {}, table.name), failure(table.error)],
    `${table.ready} / ${table.wanted ?? "?"}`,
    table.starting,
    table.failed,
    table.outdated,
    table.commits.length > 0 && h("div", { class: "row" }, table.commits.map(short)),
    null,
  ]);

function repositoryOf(repository) {
  const { name, url, branch, client_id: client, secrets, checked_at: checkedAt, status } = repository;
  const place = path`repositories/${name}`;
  const facts = {
    URL: url,
    Branch: [branch, status?.head && [" at ", short(status.head)]],
    "In effect": status?.commit ? short(status.commit) : "No commit",
    Client: client,
    Checked: checkedAt ? ago(checkedAt) : "Not yet",
    Webhook: webhookUrl(repository),
    Secrets: secrets.join(", ") || "None",
  };
  const fact = ([term, value]) => h("div", { "data-key": term }, h("dt", {}, term), h("dd", {}, value));
  return h(
    "article",
    { class: "repository", "data-key": name },
    h(
      "header",
      { class: "row" },
      h("h2", {}, name),
      badge(TONES[status?.state] ?? "", status?.state ?? "waiting"),
      button("Check now", () => change("POST", `${place}/sync`), "push"),
      removal("Remove", name, "Its sandboxes stay until their leases end.", place),
    ),
    h("dl", {}, Object.entries(facts).map(fact)),
    status && [failure(status.error), sandboxesOf(status)],
  );
}

export function repositoriesPage() {
  const show = ({ repositories }) => (repositories.length ? repositories.map(repositoryOf) : empty("No repositories yet"));
  return panel(
    "Repositories",
    ["The hub keeps the sandboxes that each one lists in ", code("traforetto.toml"), "."],
    button("Register a repository", register, "primary"),
    live(() => read("repositories"), show, { polled: true }),
  );
}
