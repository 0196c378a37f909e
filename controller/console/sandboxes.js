// The list of sandboxes: its tag filter, its pages and the form that creates one.

import { change, events, read } from "./api.js";
import { formDialog } from "./dialogs.js";
import { byId, h, onClick, onSubmit, render, setEnabled } from "./dom.js";
import { hostnameOf } from "./fleet.js";
import { parsePolicy } from "./policy.js";
import { Poller } from "./poller.js";
import { badge, counted, duration, empty, nameOf, secondsUntil, tagsOf } from "./widgets.js";

const PAGE_SIZE = 10;
const SHOWN_TAGS = 4;

let filter = [];
let cursors = []; // one for each page before this one
let page = null;
const poller = new Poller(2, ask, show, fail);

export const listed = (id) => page?.sandboxes.find((sandbox) => sandbox.sandbox_id === id);

export function start() {
  render(byId("sandboxes"), empty("Loading…"));
  poller.start();
}

export function stop() {
  poller.stop();
  page = null;
  setFilter([]);
  byId("pager").hidden = true;
  for (const id of ["sandboxes", "sandboxes-notice"]) render(byId(id));
}

function ask() {
  const query = [["limit", PAGE_SIZE], ["cursor", cursors.at(-1) ?? ""], ...filter.map((tag) => ["tag", tag])];
  return read(`sandboxes?${new URLSearchParams(query)}`);
}

function fail(error) {
  render(byId("sandboxes-notice"), error.message);
  if (!page) render(byId("sandboxes"), empty("No list yet", "The console keeps trying."));
}

function show(answer) {
  page = answer;
  if (!page.sandboxes.length && cursors.length) return turnTo(cursors.slice(0, -1));
  const silent = page.unreachable_workers.map((id) => hostnameOf(id) ?? id.slice(0, 8));
  const warning = `${counted(silent.length, "worker")} did not answer, so sandboxes may be missing`;
  render(byId("sandboxes-notice"), silent.length > 0 && `${warning}: ${silent.join(", ")}`);
  const nothing = filter.length
    ? empty("No sandbox has these tags", "Remove a tag to see more.")
    : empty("No sandboxes", "Create one here, or with the API, the SDK or the command line.");
  render(byId("sandboxes"), page.sandboxes.length ? h("ul", { class: "list" }, page.sandboxes.map(row)) : nothing);
  byId("pager").hidden = !cursors.length && !page.next_cursor;
  render(byId("page"), `Page ${cursors.length + 1}`);
  setEnabled(byId("previous"), cursors.length > 0);
  setEnabled(byId("next"), Boolean(page.next_cursor));
}

function row(sandbox) {
  const link = `#${sandbox.sandbox_id}`;
  const tags = tagsOf(sandbox);
  const more = tags.length > SHOWN_TAGS && h("small", {}, `+${tags.length - SHOWN_TAGS}`);
  const chip = (tag) => h("button", { class: "tag", "data-tag": tag, title: `Filter by ${tag}` }, tag);
  return h(
    "li",
    { "data-key": sandbox.sandbox_id },
    h("a", { href: link, "aria-current": link === location.hash }, nameOf(sandbox)),
    badge(sandbox.state),
    h("small", {}, `${sandbox.image} · ${sandbox.virtualization} · ${counted(sandbox.cpu, "core")}`),
    h("small", { class: "end" }, `${duration(secondsUntil(sandbox.expires_at))} left`),
    h("div", { class: "tags" }, tags.slice(0, SHOWN_TAGS).map(chip), more),
  );
}

function turnTo(earlier) {
  cursors = earlier;
  setEnabled(byId("next"), false);
  poller.refresh();
}

function setFilter(tags) {
  filter = [...new Set(tags)];
  const chip = (tag) =>
    h("button", { type: "button", class: "tag active", "data-tag": tag, "aria-label": `Remove the filter ${tag}` }, tag);
  render(byId("filter-tags"), filter.map(chip));
  turnTo([]);
}

function parseTags(text) {
  const lines = text.split("\n").map((line) => line.trim()).filter(Boolean);
  return Object.fromEntries(
    lines.map((line) => {
      const parts = /^([^:]+?)\s*:\s*(.*)$/.exec(line);
      if (!parts) throw new Error(`Tags: write "${line}" as name:value`);
      return parts.slice(1);
    }),
  );
}

function parseVolumes(text) {
  const lines = text.split("\n").map((line) => line.trim()).filter(Boolean);
  const mounts = lines.map((line) => {
    const parts = /^([^:/]+):(\/.*?)(:r[ow])?$/.exec(line);
    if (!parts) throw new Error(`Volumes: write "${line}" as name:/path`);
    return [parts[2], parts[1] + (parts[3] ?? "")];
  });
  return mounts.length ? Object.fromEntries(mounts) : undefined;
}

const openDialog = formDialog("create-dialog", async (fields) => {
  const { cpu, memory_mib, ttl_seconds, network, tags, volumes, ...texts } = fields;
  const given = Object.entries(texts).map(([name, text]) => [name, text.trim() || null]);
  const numbers = { cpu: Number(cpu), memory_mib: Number(memory_mib) || null, ttl_seconds: Number(ttl_seconds) };
  const parsed = { network: parsePolicy(network), tags: parseTags(tags), volumes: parseVolumes(volumes) };
  const body = { ...Object.fromEntries(given), ...numbers, ...parsed };
  location.hash = (await change("POST", "sandboxes", body)).sandbox_id;
});

export function openCreate(values = {}) {
  const { elements } = byId("create-dialog").querySelector("form");
  for (const [name, value] of Object.entries(values)) elements[name].value = value;
  openDialog();
}

onClick(byId("new"), "button", () => openCreate());
onClick(byId("previous"), "button", () => turnTo(cursors.slice(0, -1)));
onClick(byId("next"), "button", () => turnTo([...cursors, page.next_cursor]));
onClick(byId("sandboxes"), "[data-tag]", ({ dataset }) => setFilter([...filter, dataset.tag]));
onClick(byId("filter-tags"), "[data-tag]", ({ dataset }) => {
  setFilter(filter.filter((tag) => tag !== dataset.tag));
  byId("filter-tag").focus();
});
onSubmit(byId("filter"), () => {
  setFilter([...filter, byId("filter-tag").value.trim()]);
  byId("filter").reset();
});
events.addEventListener("changed", () => poller.refresh());
addEventListener("hashchange", () => {
  for (const link of byId("sandboxes").querySelectorAll("a")) {
    link.setAttribute("aria-current", link.hash === location.hash);
  }
});
