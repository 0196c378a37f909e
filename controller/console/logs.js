// The main process's output. EventSource cannot send a token, so the events are read from a fetch.

import { send } from "./api.js";
import { byId, render } from "./dom.js";
import { Scrollback } from "./scrollback.js";

const TAIL_LINES = 1000;
const SILENT = ["stopped", "error"];

const output = new Scrollback(byId("logs"));
let reading = null;
let stale = true;
let couldPrint = false;

// A stream ends with its process. It is opened again if it broke, or once there may be a new process.
export function update(sandbox) {
  if (sandbox.state === "provisioning") return;
  const canPrint = sandbox.exit_code === null && !SILENT.includes(sandbox.state);
  stale ||= canPrint && !couldPrint;
  couldPrint = canPrint;
  if (stale && !reading) follow(sandbox.url);
}

export function expectMore() {
  stale = true;
}

export function reset() {
  reading?.abort();
  [reading, stale, couldPrint] = [null, true, false];
  output.clear();
  render(byId("logs-status"));
}

async function follow(url) {
  const { signal } = (reading = new AbortController());
  stale = false;
  let status = null;
  try {
    const response = await send("GET", `${url}/logs?follow=true&timestamps=true&tail=${TAIL_LINES}`, { signal });
    output.clear();
    render(byId("logs-status"), "following");
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let partial = "";
    for (let chunk; !(chunk = await reader.read()).done && !signal.aborted; ) {
      const whole = (partial + chunk.value).split("\n\n");
      partial = whole.pop();
      whole.forEach(show);
    }
  } catch {
    [stale, status] = [stale || !signal.aborted, "connection lost; trying again"];
  }
  if (signal.aborted) return;
  reading = null;
  render(byId("logs-status"), status);
}

function show(event) {
  const fields = event.split("\n");
  const data = fields.filter((field) => field.startsWith("data: ")).map((field) => field.slice(6)).join("\n");
  if (fields[0] === "event: exit") {
    const code = JSON.parse(data).exit_code;
    output.writeLine(`exit ${code}`, code ? "failed" : "note");
  } else if (data) {
    const space = data.indexOf(" ");
    output.write(`${new Date(data.slice(0, space)).toTimeString().slice(0, 8)}  `, "note");
    output.write(`${data.slice(space + 1)}\n`);
  }
}
