// The command box. Each command is one exec on a WebSocket, and closing that kills it.

import { bytesOf, events, socketArguments } from "./api.js";
import { byId, isEnabled, onClick, onSubmit, setEnabled } from "./dom.js";
import { Scrollback } from "./scrollback.js";
import { describeExit, isUsable } from "./widgets.js";

const LONGEST_QUERY = 60_000; // a request's head has 64 KiB
const KEPT_COMMANDS = 100;

const input = byId("command");
const output = new Scrollback(byId("output"));
let sandbox = null;
let socket = null;
let history = [];
let recalled = 0; // how many steps back in the history

export function update(latest) {
  sandbox = latest;
  const usable = isUsable(sandbox);
  setEnabled(byId("run-button"), usable);
  const hint = sandbox.state === "hibernating" ? "A command wakes this sandbox" : "Type a command";
  input.placeholder = usable ? hint : "Commands need a running sandbox";
}

export function reset() {
  setSocket(null);
  output.clear();
  [sandbox, history, recalled, input.value] = [null, [], 0, ""];
}

function setSocket(next) {
  if (socket) {
    socket.onmessage = socket.onclose = null;
    socket.close();
  }
  socket = next;
  if (byId("run").contains(document.activeElement)) input.focus();
  byId("kill").hidden = !socket;
  byId("run-button").hidden = Boolean(socket);
}

function finish(words, kind) {
  output.writeLine(words, kind);
  setSocket(null);
  events.dispatchEvent(new Event("changed"));
}

function run(command) {
  const query = String(new URLSearchParams({ command }));
  if (query.length > LONGEST_QUERY) return output.writeLine("This command is too long; upload it as a file.", "failed");
  history = [...history.filter((earlier) => earlier !== command), command].slice(-KEPT_COMMANDS);
  [recalled, input.value] = [0, ""];
  output.writeLine(`$ ${command}`, "prompt");
  byId("output").scrollTop = byId("output").scrollHeight;
  // A frame may end in the middle of a character, so each stream keeps its own decoder.
  const decoders = { stdout: new TextDecoder(), stderr: new TextDecoder() };
  let lost = "The worker refused the command, or could not be reached.";
  setSocket(new WebSocket(...socketArguments(`${sandbox.url}/exec/ws?${query}`)));
  socket.onopen = () => (lost = "The connection to the worker was lost, which ends the command.");
  socket.onclose = () => finish(lost, "failed");
  socket.onmessage = ({ data }) => {
    const frame = JSON.parse(data);
    if (frame.type in decoders) {
      return output.write(decoders[frame.type].decode(bytesOf(frame.data), { stream: true }), frame.type);
    }
    for (const [stream, decoder] of Object.entries(decoders)) output.write(decoder.decode(), stream);
    if (frame.type === "exit") finish(describeExit(frame.exit), frame.exit.code ? "failed" : "note");
    else finish(frame.error, "failed");
  };
}

const kill = () => finish("stopped", "failed");

onSubmit(byId("run"), () => {
  if (!socket && isEnabled(byId("run-button")) && input.value.trim()) run(input.value);
});
onClick(byId("kill"), "button", kill);
input.addEventListener("keydown", (event) => {
  const step = { ArrowUp: 1, ArrowDown: -1 }[event.key];
  if (step && recalled + step >= 0 && recalled + step <= history.length) {
    event.preventDefault();
    recalled += step;
    input.value = recalled ? history.at(-recalled) : "";
  } else if (socket && event.ctrlKey && event.key === "c" && input.selectionStart === input.selectionEnd) {
    kill();
  }
});
