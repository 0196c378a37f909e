// Making a function, and changing its settings.

import { change, path, read, rebuild, unlessMissing } from "./api.js";
import { ask, hint, input, select } from "./forms.js";
import { parsePolicy } from "./policy.js";

const RUNTIMES = { python: "Python", node: "Node" };
const FIRST_SOURCES = {
  python: 'def handler(ctx):\n    print("called")\n    return {"statusCode": 200, "body": {"hello": "world"}}\n',
  node: 'export async function handler(ctx) {\n  console.log("called");\n  return { statusCode: 200, body: { hello: "world" } };\n}\n',
};

// A save replaces every setting, so each one is sent back.
export const settingsOf = ({ name, version, saved_at, saved_by, source, ...settings }) => settings;

const fieldsOf = ({ description, image, timeout_seconds: seconds = 30, memory_mib: mib = 256, network }) => [
  input("Description", "description", { required: false, value: description, placeholder: "Optional" }),
  input("Timeout, in seconds", "timeout_seconds", { half: true, type: "number", step: "any", value: seconds }),
  input("Memory, in MiB", "memory_mib", { half: true, type: "number", value: mib }),
  input("Image", "image", { required: false, value: image, placeholder: "Default. A saved image brings libraries." }),
  input("Network", "network", {
    required: false,
    // An empty list allows no host, where an empty field is the default.
    value: network?.allow ? network.allow.join(", ") || "none" : network,
    placeholder: "Default. Or none, public, or hosts such as *.example.org",
  }),
];

const parsed = ({ description, image, timeout_seconds: seconds, memory_mib: mib, network }) => ({
  description,
  image: image.trim() || null,
  timeout_seconds: Number(seconds),
  memory_mib: Number(mib),
  network: parsePolicy(network),
});

export function askForFunction(app) {
  const fields = [input("Name", "name", { half: true }), select("Runtime", "runtime", RUNTIMES, { half: true })];
  ask("New function", [fields, fieldsOf({})], "Create", async ({ name, runtime, ...typed }) => {
    const url = app.path + path`/functions/${name.trim()}`;
    if (await read(url).catch(unlessMissing)) throw new Error(`There is already a function called ${name}`);
    await change("PUT", url, { runtime, source: FIRST_SOURCES[runtime], ...parsed(typed) });
    if (location.hash === `#/${url}`) rebuild();
    else location.hash = `#/${url}`;
  });
}

export async function askForSettings(url) {
  const fields = [fieldsOf(await read(url)), hint("This saves a new version, with the code that is saved now.")];
  ask("Settings", fields, "Save", async (typed) => {
    const latest = await read(url);
    await change("PUT", url, { ...settingsOf(latest), source: latest.source, ...parsed(typed) });
    rebuild();
  });
}
