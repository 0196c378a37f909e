import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { CommandExitError, FileNotFoundError, Sandbox, Template, Volume } from "e2b";

writeFileSync("copied", "built");
await Template.build(Template({ fileContextPath: process.cwd() }).fromBaseImage().copy("copied", "mark"), "js");
const volume = await Volume.create("js");
await volume.writeFile("/in", " volume");
const box = await Sandbox.create("js", { metadata: { sdk: "js" }, volumeMounts: { "/data": volume } });
assert.equal((await box.commands.run("cat mark /data/in")).stdout, "built volume");
await assert.rejects(box.commands.run("exit 2"), CommandExitError);
await assert.rejects(box.files.read("absent"), FileNotFoundError);

let heard;
const change = new Promise((resolve) => (heard = resolve));
const watch = await box.files.watchDir("/home/user", heard);
await box.files.write([{ path: "a", data: "é" }, { path: "in/b", data: new Blob(["b"]) }]);
assert.equal((await change).name, "a");
await watch.stop();
assert.deepEqual((await box.files.list("in")).map((entry) => [entry.path, entry.size]), [["/home/user/in/b", 1]]);
assert.equal(await (await fetch(await box.downloadUrl("a"))).text(), "é");

let shown = "";
const terminal = await box.pty.create({ rows: 10, cols: 40, onData: (data) => (shown += Buffer.from(data)) });
await box.pty.sendInput(terminal.pid, Buffer.from("stty size; exit\n"));
await terminal.wait();
assert.match(shown, /10 40/);

await box.pause();
const [listed] = await Sandbox.list({ query: { metadata: { sdk: "js" } } }).nextItems();
assert.equal(listed.state, "paused");
assert.ok(await (await Sandbox.connect(listed.sandboxId)).isRunning());
await box.kill();
assert.ok(await Volume.destroy(volume.volumeId));
console.log("done");
